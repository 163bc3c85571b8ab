//! A future made of a closure, whose `poll` is always inlined.

use std::pin::Pin;
use std::task::{Context, Poll};

/// As [`std::future::poll_fn`], whose `poll` the compiler leaves out of line once a verb is in it. The
/// verb's arguments and result then pass through memory, which costs a short call a tenth of its time.
#[inline(always)]
pub(crate) fn poll_fn<T, F: FnMut(&mut Context<'_>) -> Poll<T> + Unpin>(poll: F) -> PollFn<F> {
    PollFn(poll)
}

pub(crate) struct PollFn<F>(F);

impl<T, F: FnMut(&mut Context<'_>) -> Poll<T> + Unpin> Future for PollFn<F> {
    type Output = T;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        (self.get_mut().0)(context)
    }
}
