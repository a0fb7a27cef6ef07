//! Blocking work as a future. It runs on a stack of its own, which is suspended while it waits.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    pin::Pin,
    ptr::NonNull,
    task::{Context, Poll, Waker},
};

use corosensei::{CoroutineResult, Yielder, stack::DefaultStack};

/// What tokio gives its blocking threads. Only the pages that are touched take memory.
const STACK: usize = 2 << 20;

type Coroutine = corosensei::Coroutine<(), (), (), DefaultStack>;

thread_local! {
    /// Coroutines may not leave their thread, but tasks must be `Send`. So a task holds only a key.
    static SUSPENDED: RefCell<BTreeMap<u64, Coroutine>> = const { RefCell::new(BTreeMap::new()) };
    static NEXT_KEY: Cell<u64> = const { Cell::new(0) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
    /// Of the coroutine that is running, and `None` whenever none is.
    static YIELDER: Cell<Option<NonNull<Yielder<(), ()>>>> = const { Cell::new(None) };
    /// Of the task that resumed it.
    static WAKER: RefCell<Waker> = RefCell::new(Waker::noop().clone());
}

/// Dropping it unwinds the work's stack.
pub(super) struct Blocking(u64);

impl Blocking {
    pub(super) fn new(work: impl FnOnce() + 'static) -> Self {
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK).expect("memory for a stack"));
        let coroutine = Coroutine::with_stack(stack, |yielder, ()| {
            let _running = Running;
            YIELDER.set(Some(yielder.into()));
            work();
        });
        let key = NEXT_KEY.replace(NEXT_KEY.get() + 1);
        SUSPENDED.with_borrow_mut(|suspended| suspended.insert(key, coroutine));
        Self(key)
    }

    fn take(&self) -> Option<Coroutine> {
        SUSPENDED.with_borrow_mut(|suspended| suspended.remove(&self.0))
    }
}

impl Future for Blocking {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let mut coroutine = self.take().expect("the work has not ended");
        WAKER.with_borrow_mut(|waker| waker.clone_from(context.waker()));
        if coroutine.resume(()) == CoroutineResult::Yield(()) {
            SUSPENDED.with_borrow_mut(|suspended| suspended.insert(self.0, coroutine));
            return Poll::Pending;
        }
        SPARE_STACKS.with_borrow_mut(|spare| spare.push(coroutine.into_stack()));
        Poll::Ready(())
    }
}

impl Drop for Blocking {
    fn drop(&mut self) {
        if let Some(mut coroutine) = self.take() {
            coroutine.force_unwind();
            SPARE_STACKS.with_borrow_mut(|spare| spare.push(coroutine.into_stack()));
        }
    }
}

/// Clears [`YIELDER`] when a coroutine returns or unwinds.
struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        YIELDER.set(None);
    }
}

/// Suspends the running coroutine until `future` is ready.
pub(super) fn block_on(mut future: Pin<&mut dyn Future<Output = ()>>) {
    let yielder = YIELDER.get().expect("only blocking work may block, and not an async task");
    loop {
        let waker = WAKER.with_borrow(Waker::clone);
        if future.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
            return;
        }
        let _resumed = Resumed(yielder);
        YIELDER.set(None);
        #[allow(unsafe_code, reason = "the yielder cannot be passed through the product's calls")]
        // SAFETY: `YIELDER` is set only while its coroutine runs, so this is that coroutine's own
        // stack, and the yielder lives until the coroutine ends.
        unsafe { yielder.as_ref() }.suspend(());
    }
}

/// Sets [`YIELDER`] again when a coroutine goes on, even if only to unwind.
struct Resumed(NonNull<Yielder<(), ()>>);

impl Drop for Resumed {
    fn drop(&mut self) {
        YIELDER.set(Some(self.0));
    }
}
