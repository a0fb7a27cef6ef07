//! What a simulator provides in place of the operating system.

use std::{
    any::Any,
    cell::RefCell,
    panic::Location,
    pin::Pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// A task whose output has been taken care of.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The place in the source that spawned a task.
pub type Origin = &'static Location<'static>;

/// A simulated computer, as one of its processes sees it.
///
/// It has no monotonic clock of its own: a simulator pauses tokio's.
pub trait Machine: Any + Send + Sync {
    /// See [`time::wall`](crate::time::wall).
    fn wall(&self) -> SystemTime;

    /// See [`time::uptime`](crate::time::uptime).
    fn uptime(&self) -> Duration;

    /// See [`time::boot_id`](crate::time::boot_id).
    fn boot_id(&self) -> String;

    /// See [`random::fill`](crate::random::fill).
    fn fill_random(&self, bytes: &mut [u8]);

    /// Wraps `task` so that it runs with this machine current. If the process is killed, the
    /// wrapper drops `task` and ends.
    fn host(self: Arc<Self>, task: Task, origin: Origin) -> Task;

    /// The same for `work` that may call [`block_on`](Self::block_on).
    fn host_blocking(self: Arc<Self>, work: Box<dyn FnOnce() + Send>, origin: Origin) -> Task;

    /// Suspends the blocking work that calls it until `future` is ready.
    fn block_on(&self, future: Pin<&mut dyn Future<Output = ()>>);

    /// Its file system.
    fn disk(&self) -> Arc<dyn crate::fs::Disk>;

    /// Its sockets.
    #[cfg(feature = "net")]
    fn network(&self) -> &dyn crate::net::Network;
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Machine>>> = const { RefCell::new(None) };
}

/// The machine that the calling code runs on, or `None` for the real one.
pub fn current() -> Option<Arc<dyn Machine>> {
    // A destructor may ask while the thread is ending.
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

/// Runs `work` with `machine` current.
pub fn enter<T>(machine: Arc<dyn Machine>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<dyn Machine>>);

    impl Drop for Restore {
        fn drop(&mut self) {
            drop(CURRENT.replace(self.0.take()));
        }
    }

    let _restore = Restore(CURRENT.replace(Some(machine)));
    work()
}
