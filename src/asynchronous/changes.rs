//! The change stream for a task, and the other calls that follow a database's commits.
//!
//! A thread of the database's pool does each read, and never waits there for a commit. The stream
//! keeps that job from one poll to the next, so a future that is dropped loses nothing.

use std::future::poll_fn;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{fmt, vec};

use futures_core::Stream;
use pentimento_base::pool::Job;
use pentimento_base::timer::Alarm;
use pentimento_base::wait::Waiter;
use pentimento_engine::{Database, NextCommits};
use pentimento_storage::{ChangeStream, Progress};

use super::background::Background;
use super::db::AsyncDb;
use super::table::AsyncTable;
use super::transaction::AsyncTransaction;
use crate::typed::{Key, OwnedKey, OwnedValue, Value};
use crate::{Change, Commit, Position, Result};

/// [`Changes`](crate::Changes) for async code: a [`Stream`] of commits, which waits for each.
///
/// It ends after it has given an error.
#[doc = example!(async_retaining)]
/// let mut changes = db.changes_after(db.position()).await?;
/// fruit.put("apple", "red").await?;
/// assert_eq!(changes.next().await.unwrap()?.position(), db.position());
#[doc = example!(async_end)]
#[must_use = "a stream does nothing until it is polled"]
pub struct AsyncChanges {
    stream: SharedStream,
    ready: vec::IntoIter<Commit>,
    waiter: Arc<Waiter>,
    state: State,
    background: Background,
}

/// Only the one job at a time locks it. It is empty until the stream has been opened.
type SharedStream = Arc<Mutex<Option<ChangeStream>>>;

enum State {
    Idle,
    Reading(Job<Result<NextCommits>>),
    /// A live reader has an alarm for its next look.
    Waiting {
        _alarm: Option<Alarm>,
    },
    Ended,
}

impl AsyncChanges {
    /// The next commit. Dropping the future loses none.
    #[doc = example!(async_retaining)]
    /// let mut changes = db.changes_after(db.position()).await?;
    /// db.close().await?;
    /// assert_eq!(changes.next().await.unwrap().unwrap_err().kind(), ErrorKind::Closed);
    /// assert!(changes.next().await.is_none());
    #[doc = example!(async_end)]
    pub async fn next(&mut self) -> Option<Result<Commit>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// As [`Changes::next_timeout`](crate::Changes::next_timeout), even after the stream has ended.
    #[doc = example!(async_retaining)]
    /// let mut changes = db.changes_after(db.position()).await?;
    /// assert!(changes.next_timeout(Duration::from_millis(1)).await?.is_none());
    #[doc = example!(async_end)]
    pub async fn next_timeout(&mut self, wait: Duration) -> Result<Option<Commit>> {
        let (deadline, mut alarm) = (Instant::now().checked_add(wait), None);
        // What the last read found may be out of date, and this call must look for itself.
        if !matches!(self.state, State::Reading(_)) {
            self.state = State::Idle;
        }
        poll_fn(|context| {
            if let Poll::Ready(commit) = self.poll_commit(context) {
                return Poll::Ready(commit.map(Some));
            }
            match deadline.filter(|_| matches!(self.state, State::Waiting { .. })) {
                Some(deadline) if deadline <= Instant::now() => return Poll::Ready(Ok(None)),
                Some(at) => alarm = Some(self.background.database().wake_at(at, &self.waiter)?),
                None => {}
            }
            Poll::Pending
        })
        .await
    }

    fn poll_commit(&mut self, context: &mut Context<'_>) -> Poll<Result<Commit>> {
        let database = self.background.database();
        database.check_usable()?;
        loop {
            if let Some(commit) = self.ready.next() {
                return Poll::Ready(Ok(commit));
            }
            match &mut self.state {
                State::Idle | State::Ended => {
                    let (stream, waiter) = (Arc::clone(&self.stream), Arc::clone(&self.waiter));
                    let theirs = Arc::clone(database);
                    let job = database.offload(move || read(&theirs, &stream, &waiter))?;
                    self.state = State::Reading(job);
                }
                State::Reading(job) => {
                    let read = ready!(Pin::new(job).poll(context));
                    self.state = State::Idle;
                    match read? {
                        NextCommits::Ready(commits) => self.ready = commits.into_iter(),
                        NextCommits::Wait(at_most) => {
                            let alarm =
                                |time| database.wake_at(Instant::now() + time, &self.waiter);
                            self.state = State::Waiting { _alarm: at_most.map(alarm).transpose()? };
                        }
                    }
                }
                State::Waiting { .. } => {
                    ready!(self.waiter.poll(context));
                    self.state = State::Idle;
                }
            }
        }
    }
}

fn read(database: &Database, stream: &SharedStream, waiter: &Arc<Waiter>) -> Result<NextCommits> {
    match &mut *stream.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(stream) => database.read_changes(stream, waiter),
        None => Ok(NextCommits::Wait(None)),
    }
}

impl Stream for AsyncChanges {
    type Item = Result<Commit>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if matches!(self.state, State::Ended) {
            return Poll::Ready(None);
        }
        let commit = ready!(self.poll_commit(context));
        if commit.is_err() {
            self.state = State::Ended;
        }
        Poll::Ready(Some(commit))
    }
}

/// Closing a segment that has been removed frees its space, which can take long.
impl Drop for AsyncChanges {
    fn drop(&mut self) {
        let stream = std::mem::take(&mut self.stream);
        let _ = self.background.database().offload(move || drop(stream)).map(Job::uncancellable);
    }
}

impl fmt::Debug for AsyncChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncChanges").finish_non_exhaustive()
    }
}

impl AsyncDb {
    /// As [`Db::position`](crate::Db::position).
    #[doc = example!(async_db)]
    /// assert_eq!(db.position(), db.blocking().position());
    #[doc = example!(async_end)]
    #[must_use]
    pub fn position(&self) -> Position {
        self.blocking().position()
    }

    /// As [`Db::snapshot_with_position`](crate::Db::snapshot_with_position).
    #[doc = example!(async_retaining)]
    /// let (snapshot, position) = db.snapshot_with_position().await?;
    /// assert_eq!((snapshot.len(&fruit).await?, position), (0, db.position()));
    #[doc = example!(async_end)]
    pub async fn snapshot_with_position(&self) -> Result<(AsyncTransaction, Position)> {
        let (snapshot, position) = self.background.database().snapshot_with_position(true)?;
        let snapshot = AsyncTransaction::own(snapshot);
        self.background.run(Database::sync).await.map(|()| (snapshot, position))
    }

    /// As [`Db::changes_after`](crate::Db::changes_after).
    #[doc = example!(async_retaining)]
    /// let foreign = db.changes_after(Db::in_memory().position()).await;
    /// assert_eq!(foreign.unwrap_err().kind(), ErrorKind::InvalidArgument);
    #[doc = example!(async_end)]
    pub async fn changes_after(&self, position: Position) -> Result<AsyncChanges> {
        let (stream, ready, waiter) = <(SharedStream, _, _)>::default();
        let (theirs, background) = (Arc::clone(&stream), self.background.clone());
        let changes = AsyncChanges { stream, ready, waiter, state: State::Idle, background };
        let open = move |database: &Database| {
            let opened = database.changes_after(position)?;
            *theirs.lock().unwrap_or_else(PoisonError::into_inner) = Some(opened);
            Ok(())
        };
        self.background.run(open).await.map(|()| changes)
    }

    /// As [`Db::backup_incremental`](crate::Db::backup_incremental). Once it has begun, dropping its
    /// future does not stop it.
    #[doc = example!(async_retaining)]
    /// # let backup = tempfile::tempdir().unwrap();
    /// assert_eq!(db.backup_incremental(&backup).await?, db.position());
    #[doc = example!(async_end)]
    pub async fn backup_incremental(&self, dir: impl AsRef<Path>) -> Result<Position> {
        let dir = dir.as_ref().to_owned();
        self.background.run(move |it| it.backup_incremental(&dir, &Progress::default())).await
    }

    /// As [`Db::refresh`](crate::Db::refresh). Once it has begun, dropping its future does not stop it.
    #[doc = example!(async_retaining)]
    /// let reader = Db::builder().live_reader().open_async(&dir).await?;
    /// fruit.put("apple", "red").await?;
    /// reader.refresh().await?;
    /// assert_eq!(reader.position(), db.position());
    #[doc = example!(async_end)]
    pub async fn refresh(&self) -> Result<()> {
        self.background.run(Database::refresh).await
    }
}

impl<K: Key, V: Value> AsyncTable<K, V> {
    /// As [`Table::decode`](crate::Table::decode).
    #[doc = example!(async_retaining)]
    /// let mut changes = db.changes_after(db.position()).await?;
    /// fruit.put("apple", "red").await?;
    /// let commit = changes.next().await.unwrap()?;
    /// assert_eq!(fruit.decode(&commit.changes()[0])?, ("apple".into(), Some("red".into())));
    #[doc = example!(async_end)]
    pub fn decode(&self, change: &Change) -> Result<(OwnedKey<K>, Option<OwnedValue<V>>)> {
        self.blocking().decode(change)
    }
}
