//! Tells all connections to close.

use std::{
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    task::{Context, Poll, Waker},
};

use tokio::sync::{Notify, futures::Notified};

/// A flag that is set once.
#[derive(Default)]
pub(crate) struct Closing {
    is_set: AtomicBool,
    notify: Notify,
}

/// Ends when the flag is set. A connection polls it after each request, so it joins the list of waiters,
/// which all threads share, only once. From then on it only reads the flag.
pub(crate) struct ClosingSignal<'a> {
    closing: &'a Closing,
    notified: Pin<Box<Notified<'a>>>,
    /// The one that `notified` will wake.
    waker: Option<Waker>,
}

impl Closing {
    pub(crate) fn set(&self) {
        self.is_set.store(true, SeqCst);
        self.notify.notify_waiters();
    }

    pub(crate) fn signal(&self) -> ClosingSignal<'_> {
        ClosingSignal { closing: self, notified: Box::pin(self.notify.notified()), waker: None }
    }
}

impl ClosingSignal<'_> {
    pub(crate) fn is_set(&self) -> bool {
        self.closing.is_set.load(SeqCst)
    }
}

impl Future for ClosingSignal<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_set() {
            return Poll::Ready(());
        }
        if self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            return Poll::Pending;
        }
        self.waker = Some(cx.waker().clone());
        self.notified.as_mut().poll(cx)
    }
}
