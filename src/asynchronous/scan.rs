//! The stream of a table's rows.

use std::fmt;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use pentimento_base::Direction;
use pentimento_engine::{LentRow, TaskCall};
use pentimento_propagation::{TaskFrame, TaskRef};

use super::inline::poll_fn;
use crate::scan::Reach;
use crate::typed::{self, Key, LentKey, LentValue, OwnedKey, OwnedValue, Raw, Value};
use crate::{BoxError, Result, Scan};

/// A [`Scan`] for async code. It is a [`Stream`], and has its own [`next`](Self::next).
///
/// If the future of a `next` is dropped, no row is lost: the following `next` gives it. A stream is not
/// told when a combinator's future is dropped. So if that was waiting for a lock, the request stays in
/// its queue until the scan is polled or dropped, or its transaction makes another call.
#[doc = example!(async_fruit)]
/// let mut rows = fruit.iter();
/// while let Some(row) = rows.next().await {
///     let (name, colour) = row?;
///     assert!(!name.is_empty() && !colour.is_empty());
/// }
#[doc = example!(async_end)]
#[must_use = "a scan reads and locks nothing until it is polled"]
pub struct AsyncScan<'tx, K = Raw, V = Raw> {
    /// The call of `poll_next`.
    call: TaskCall,
    rows: Rows<'tx, K, V>,
}

struct Rows<'tx, K, V> {
    scan: Scan<'tx, K, V>,
    scope: ScanScope<'tx>,
    /// The direction of `next`.
    front: Direction,
    has_ended: bool,
}

/// The scope that a scan was made in.
pub(super) enum ScanScope<'tx> {
    None,
    /// It was made through that scope's handle, and ends with it.
    OfHandle(&'tx TaskFrame),
    Ambient(TaskRef),
}

type Row<K, V> = (OwnedKey<K>, OwnedValue<V>);

impl<K: Key, V: Value> Rows<'_, K, V> {
    fn back(&self) -> Direction {
        if self.front == Direction::Forward { Direction::Backward } else { Direction::Forward }
    }

    /// Takes a row that was read ahead, as most are, without the cost of a call that may wait.
    #[inline(always)]
    fn take_buffered<T>(
        &mut self,
        direction: Direction,
        decode: impl FnOnce(LentRow) -> Result<T, BoxError>,
    ) -> Result<Option<T>> {
        let is_admitted = match &self.scope {
            ScanScope::None => true,
            ScanScope::OfHandle(frame) => frame.admits_any_caller(),
            ScanScope::Ambient(frame) => frame.admits_any_caller(),
        };
        if is_admitted { self.scan.take_row(Reach::Buffered, direction, decode) } else { Ok(None) }
    }

    /// Takes one step, which gives `None` at the end.
    #[inline(always)]
    fn poll_step<T>(
        &mut self,
        call: &mut TaskCall,
        context: &Context<'_>,
        mut step: impl FnMut(&mut Scan<'_, K, V>) -> Result<Option<T>>,
    ) -> Poll<Result<Option<T>>> {
        let Self { scan, scope, has_ended, .. } = self;
        if *has_ended {
            return Poll::Ready(Ok(None));
        }
        let (frame, is_of_handle) = match &*scope {
            ScanScope::None => (None, false),
            ScanScope::OfHandle(frame) => (Some(*frame), true),
            ScanScope::Ambient(frame) => (Some(&**frame), false),
        };
        let stepped = ready!(call.poll_on(
            context,
            scan,
            #[inline(always)]
            |scan| {
                frame.filter(|_| is_of_handle).map_or(Ok(()), TaskFrame::check_not_ended)?;
                TaskFrame::call(
                    frame,
                    #[inline(always)]
                    || step(scan),
                )
            },
            |scan| scan.engine().expect("only a scan that was made can wait").transaction(),
        ));
        if !matches!(stepped, Ok(Some(_))) {
            *has_ended = true;
            scan.engine().into_iter().for_each(|scan| scan.end_with(None));
        }
        Poll::Ready(stepped)
    }

    #[inline(always)]
    fn poll_row(
        &mut self,
        call: &mut TaskCall,
        context: &Context<'_>,
        direction: Direction,
    ) -> Poll<Option<Result<Row<K, V>>>> {
        match self.take_buffered(
            direction,
            #[inline(always)]
            |row| Scan::<K, V>::own(row),
        ) {
            Ok(Some(row)) => Poll::Ready(Some(Ok(row))),
            Ok(None) => self.poll_unread_row(call, context, direction),
            Err(error) => Poll::Ready(Some(Err(error))),
        }
    }

    #[inline(never)]
    fn poll_unread_row(
        &mut self,
        call: &mut TaskCall,
        context: &Context<'_>,
        direction: Direction,
    ) -> Poll<Option<Result<Row<K, V>>>> {
        self.poll_step(call, context, |scan| scan.next_owned(direction).transpose())
            .map(Result::transpose)
    }
}

impl<'tx, K: Key, V: Value> AsyncScan<'tx, K, V> {
    #[inline]
    pub(super) fn new(scan: Scan<'tx, K, V>, scope: ScanScope<'tx>) -> Self {
        let rows = Rows { scan, scope, front: Direction::Forward, has_ended: false };
        Self { call: TaskCall::of_stream(), rows }
    }

    pub(super) fn changed_by(
        mut self,
        change: impl FnOnce(Scan<'tx, K, V>) -> Scan<'tx, K, V>,
    ) -> Self {
        self.call.cancel();
        self.rows.scan = change(self.rows.scan);
        self
    }

    /// As [`Scan::for_update`].
    #[doc = example!(async_tx)]
    /// let (name, _) = tx.iter(&fruit).for_update().next().await.unwrap()?;
    /// tx.put(&fruit, name, "ripe").await?;
    #[doc = example!(async_end)]
    pub fn for_update(self) -> Self {
        self.changed_by(Scan::for_update)
    }

    /// As [`Scan::for_share`].
    #[doc = example!(async_tx)]
    /// assert_eq!(tx.iter(&fruit).for_share().try_count().await?, 2);
    #[doc = example!(async_end)]
    pub fn for_share(self) -> Self {
        self.changed_by(Scan::for_share)
    }

    /// As [`Scan::skip_locked`].
    #[doc = example!(async_tx)]
    /// let (mine, _) = tx.iter(&fruit).skip_locked().next().await.unwrap()?;
    /// let (yours, _) = fruit.iter().skip_locked().next().await.unwrap()?;
    /// assert!(mine == "apple" && yours == "lime");
    #[doc = example!(async_end)]
    pub fn skip_locked(self) -> Self {
        self.changed_by(Scan::skip_locked)
    }

    /// Swaps its two ends, so that it gives its rows in the opposite order.
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.iter().rev().next().await.unwrap()?.0, "lime");
    #[doc = example!(async_end)]
    pub fn rev(mut self) -> Self {
        self.call.cancel();
        self.rows.front = self.rows.back();
        self
    }

    /// The next row, or `None` at the end and after an error.
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.iter().next().await.unwrap()?.0, "apple");
    #[doc = example!(async_end)]
    #[inline(always)]
    #[expect(
        clippy::should_implement_trait,
        reason = "it is a stream, and this is its iterator's twin"
    )]
    pub fn next(&mut self) -> impl Future<Output = Option<Result<Row<K, V>>>> + Send {
        self.next_from(self.rows.front)
    }

    /// As [`next`](Self::next), from the other end.
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.iter().next_back().await.unwrap()?.0, "lime");
    #[doc = example!(async_end)]
    #[inline(always)]
    pub fn next_back(&mut self) -> impl Future<Output = Option<Result<Row<K, V>>>> + Send {
        self.next_from(self.rows.back())
    }

    /// This is no `async fn`, because the compiler would not inline the polling of one.
    #[inline(always)]
    fn next_from(
        &mut self,
        end: Direction,
    ) -> impl Future<Output = Option<Result<Row<K, V>>>> + Send {
        let mut call = self.own_call();
        poll_fn(
            #[inline(always)]
            move |context| self.rows.poll_row(&mut call, context, end),
        )
    }

    /// A call that ends with the future that makes it, in place of any that the stream has left.
    #[inline]
    fn own_call(&mut self) -> TaskCall {
        self.call.cancel();
        TaskCall::default()
    }

    /// As [`Scan::try_count`].
    #[doc = example!(async_fruit)]
    /// assert_eq!(fruit.iter().try_count().await?, 2);
    #[doc = example!(async_end)]
    pub async fn try_count(self) -> Result<u64> {
        let mut rows = 0;
        let counted = self.visit(|_, _| {
            rows += 1;
            ControlFlow::Continue(())
        });
        counted.await.map(|()| rows)
    }

    /// As [`Scan::visit`].
    #[doc = example!(async_fruit)]
    /// let mut keys = Vec::<u8>::new();
    /// fruit.iter().visit(|key, _| std::ops::ControlFlow::Continue(keys.extend(key))).await?;
    /// assert_eq!(keys, b"applelime");
    #[doc = example!(async_end)]
    #[inline]
    pub fn visit(
        mut self,
        mut row: impl FnMut(&LentKey<K>, &LentValue<V>) -> ControlFlow<()>,
    ) -> impl Future<Output = Result<()>> {
        let (mut call, front) = (self.own_call(), self.rows.front);
        std::future::poll_fn(move |context| {
            let mut lend =
                |lent: LentRow| typed::lend_row::<K, V, _>(lent.key, lent.value, &mut row);
            loop {
                match self.rows.take_buffered(front, &mut lend)? {
                    Some(ControlFlow::Continue(())) => continue,
                    Some(ControlFlow::Break(())) => return Poll::Ready(Ok(())),
                    None => {}
                }
                let step = |scan: &mut Scan<K, V>| scan.next_with(front, &mut lend);
                if ready!(self.rows.poll_step(&mut call, context, step))?
                    .is_none_or(|it| it.is_break())
                {
                    return Poll::Ready(Ok(()));
                }
            }
        })
    }

    /// As [`Scan::visit_rev`].
    #[doc = example!(async_fruit)]
    /// let mut keys = Vec::<u8>::new();
    /// fruit.iter().visit_rev(|key, _| std::ops::ControlFlow::Continue(keys.extend(key))).await?;
    /// assert_eq!(keys, b"limeapple");
    #[doc = example!(async_end)]
    #[inline]
    pub fn visit_rev(
        self,
        row: impl FnMut(&LentKey<K>, &LentValue<V>) -> ControlFlow<()>,
    ) -> impl Future<Output = Result<()>> {
        self.rev().visit(row)
    }
}

impl<K: Key, V: Value> Stream for AsyncScan<'_, K, V> {
    type Item = Result<Row<K, V>>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { call, rows } = self.get_mut();
        rows.poll_row(call, context, rows.front)
    }
}

impl<K: Key, V: Value> FusedStream for AsyncScan<'_, K, V> {
    fn is_terminated(&self) -> bool {
        self.rows.has_ended
    }
}

impl<K, V> fmt::Debug for AsyncScan<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncScan").finish_non_exhaustive()
    }
}
