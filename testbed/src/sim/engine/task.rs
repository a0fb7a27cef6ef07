//! A future that runs within a simulated process, and ends with it.

use std::{
    any::Any,
    cell::RefCell,
    panic::{self, AssertUnwindSafe},
    pin::Pin,
    sync::{Arc, Once},
    task::{Context, Poll, Waker},
    time::Duration,
};

use packmule_env::machine::{self, Origin};

use super::process::Process;

thread_local! {
    /// The message and place of the last panic on a simulated machine.
    static LAST_PANIC: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Keeps panics on simulated machines off stderr. The product catches some, such as redb's on a
/// damaged file, and the others become findings.
pub(super) fn catch_panic_messages() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let simulated = machine::current().is_some();
            if simulated {
                LAST_PANIC.set(panic.to_string().replace('\n', " "));
            }
            if !simulated || std::env::var_os("RUST_BACKTRACE").is_some_and(|wanted| wanted != "0")
            {
                usual(panic);
            }
        }));
    });
}

/// The name of the machine that the calling code runs on, and the virtual time.
pub(crate) fn whereabouts() -> Option<(String, Duration)> {
    let current: Arc<dyn Any + Send + Sync> = machine::current()?;
    let machine = &current.downcast_ref::<Process>()?.machine;
    Some((machine.name().into(), machine.world().elapsed()))
}

/// Why a future gave no output.
pub(super) enum Ended {
    Killed,
    Panicked(Box<dyn Any + Send>),
}

pub(super) struct Hosted<F: ?Sized> {
    process: Arc<Process>,
    key: u64,
    origin: Origin,
    /// A copy of the one that the process has, to see cheaply that it is still right.
    waker: Waker,
    work: Option<Pin<Box<F>>>,
}

impl<F: ?Sized> Hosted<F> {
    pub(super) fn new(process: Arc<Process>, work: Pin<Box<F>>, origin: Origin) -> Self {
        let key = process.add_task();
        Self { process, key, origin, waker: Waker::noop().clone(), work: Some(work) }
    }

    /// Runs `step` within the process, and reports it if it panics.
    fn enter<T>(process: &Arc<Process>, step: impl FnOnce() -> T) -> Result<T, Ended> {
        let outcome =
            machine::enter(process.clone(), || panic::catch_unwind(AssertUnwindSafe(step)));
        // A fault can kill the process in the middle of a step. What followed did not happen.
        if !process.is_alive() {
            return Err(Ended::Killed);
        }
        outcome.map_err(|payload| {
            process.machine.report(LAST_PANIC.with_borrow(String::clone));
            Ended::Panicked(payload)
        })
    }
}

impl<F: Future + ?Sized> Future for Hosted<F> {
    type Output = Result<F::Output, Ended>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        let Self { process, key, origin, waker, work } = self.get_mut();
        process.count_poll(origin);
        if !process.is_alive() {
            return Poll::Ready(Err(Ended::Killed));
        }
        if !waker.will_wake(context.waker()) {
            waker.clone_from(context.waker());
            process.set_waker(*key, waker.clone());
        }
        if process.machine.is_suspended() {
            return Poll::Pending;
        }
        let work = work.as_mut().expect("the work is taken only on drop");
        Self::enter(process, || work.as_mut().poll(context))?.map(Ok)
    }
}

impl<F: ?Sized> Drop for Hosted<F> {
    fn drop(&mut self) {
        // Destructors use the disk and spawn tasks too.
        _ = Self::enter(&self.process, || drop(self.work.take()));
        self.process.remove_task(self.key);
    }
}
