//! Tasks and threads, which stay on the machine that spawned them.
//!
//! A simulator runs them all on one thread. Blocking work must therefore wait only through
//! [`block_on`], [`sleep_blocking`] and [`Thread::join`], and must not do so while it holds a lock
//! or a transaction that another task may want.

use std::{
    io,
    ops::{Deref, DerefMut},
    panic::Location,
    pin::{Pin, pin},
    sync::{Arc, LazyLock, Mutex},
    thread,
    time::Duration,
};

pub use tokio::task::{AbortHandle, JoinError, JoinHandle, yield_now};
use tokio::{runtime::Handle, sync::oneshot};

use crate::{
    machine::{self, Machine, Task},
    sync::lock,
};

/// Runs `work` in the background.
#[track_caller]
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    match machine::current() {
        Some(machine) => tokio::spawn(hosted(machine, Box::pin(work))),
        None => tokio::spawn(work),
    }
}

/// Runs `work`, which may block, off the async threads.
#[track_caller]
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let Some(machine) = machine::current() else { return tokio::task::spawn_blocking(work) };
    let (done, result) = oneshot::channel();
    let work = Box::new(move || _ = done.send(work()));
    tokio::spawn(output_of(machine.host_blocking(work, Location::caller()), result))
}

/// Whether there is a runtime to spawn on. A destructor may run without one.
pub fn can_spawn() -> bool {
    Handle::try_current().is_ok()
}

/// Waits for `future` from within [`spawn_blocking`].
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let Some(machine) = machine::current() else { return Handle::current().block_on(future) };
    let mut output = None;
    machine.block_on(pin!(async { output = Some(future.await) }));
    output.expect("the machine returns only when the future is ready")
}

/// Pauses blocking work.
pub fn sleep_blocking(span: Duration) {
    match machine::current() {
        Some(machine) => machine.block_on(pin!(tokio::time::sleep(span))),
        None => thread::sleep(span),
    }
}

/// Does blocking `work` on each of `items`, on a few threads if they are many, and keeps their order.
pub fn map_in_parallel<T: Send, R: Send>(
    items: &mut [T],
    work: impl Fn(&mut T) -> R + Sync,
) -> Vec<R> {
    /// Fewer items than these do not pay for a thread.
    const LEAST: usize = 32;
    static THREADS: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from).min(4));
    if machine::current().is_some() || items.len() <= LEAST {
        return items.iter_mut().map(work).collect();
    }
    let helpers = THREADS.min(items.len() / LEAST) - 1;
    // Threads take from both ends, since neighbours tend to wait for the same lock.
    let parts = Mutex::new(items.chunks_mut(LEAST / 2).enumerate());
    let take_parts = |from_end: bool| {
        let next = || if from_end { lock(&parts).next_back() } else { lock(&parts).next() };
        let done =
            |(nth, part): (usize, &mut [T])| (nth, Vec::from_iter(part.iter_mut().map(&work)));
        Vec::from_iter(std::iter::from_fn(next).map(done))
    };
    let mut results = thread::scope(|scope| {
        let start =
            |nth| thread::Builder::new().spawn_scoped(scope, move || take_parts(nth % 2 == 0));
        // If no thread can be had, this one does it all.
        let started = Vec::from_iter((0..helpers).flat_map(start));
        let mut results = take_parts(false);
        for helper in started {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|(nth, _)| *nth);
    results.into_iter().flat_map(|(_, part)| part).collect()
}

/// Runs `work` on a thread of its own, so that it never waits for a place in tokio's pool.
#[track_caller]
pub fn spawn_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Thread<T>> {
    Ok(Thread(match machine::current() {
        Some(_) => Running::Simulated(spawn_blocking(work)),
        None => Running::Real(thread::Builder::new().spawn(work)?),
    }))
}

/// Work that [`spawn_thread`] has started. It goes on if this is dropped.
pub struct Thread<T>(Running<T>);

enum Running<T> {
    Real(thread::JoinHandle<T>),
    Simulated(JoinHandle<T>),
}

impl<T> Thread<T> {
    /// Blocks until the work ends. It fails if the work panicked.
    pub fn join(self) -> thread::Result<T> {
        match self.0 {
            Running::Real(thread) => thread.join(),
            Running::Simulated(task) => block_on(task).map_err(|error| Box::new(error) as _),
        }
    }

    /// Whether [`join`](Self::join) would return at once.
    pub fn is_finished(&self) -> bool {
        match &self.0 {
            Running::Real(thread) => thread.is_finished(),
            Running::Simulated(task) => task.is_finished(),
        }
    }
}

/// Tasks that are aborted when the set is dropped. All but spawning is as in tokio's set.
pub struct JoinSet<T>(tokio::task::JoinSet<T>);

impl<T: Send + 'static> JoinSet<T> {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `work` in the background, as a member of the set.
    #[track_caller]
    pub fn spawn(&mut self, work: impl Future<Output = T> + Send + 'static) -> AbortHandle {
        match machine::current() {
            Some(machine) => self.0.spawn(hosted(machine, Box::pin(work))),
            None => self.0.spawn(work),
        }
    }
}

impl<T> Default for JoinSet<T> {
    fn default() -> Self {
        Self(tokio::task::JoinSet::new())
    }
}

impl<T> Deref for JoinSet<T> {
    type Target = tokio::task::JoinSet<T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for JoinSet<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// `work` is boxed so that this is compiled once for each output, and not for each caller.
#[track_caller]
fn hosted<T: Send + 'static>(
    machine: Arc<dyn Machine>,
    work: Pin<Box<dyn Future<Output = T> + Send>>,
) -> impl Future<Output = T> {
    let (done, result) = oneshot::channel();
    let work = Box::pin(async move { _ = done.send(work.await) });
    output_of(machine.host(work, Location::caller()), result)
}

async fn output_of<T>(task: Task, result: oneshot::Receiver<T>) -> T {
    task.await;
    match result.await {
        Ok(output) => output,
        // The process was killed, and with it whoever waited for this.
        Err(_) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn work_in_parallel_is_done_once_for_each_item_and_keeps_their_order() {
        for count in [0, 1, 33, 64, 1000] {
            let mut items = Vec::from_iter(0..count);
            let before = super::map_in_parallel(&mut items, |it| std::mem::replace(it, *it + 1));
            assert_eq!((before, items), ((0..count).collect(), (1..=count).collect()));
        }
    }
}
