//! The change stream for a thread, and decoding its changes.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, vec};

use pentimento_base::error;
use pentimento_base::wait::Waiter;
use pentimento_engine::{Database, NextCommits};
use pentimento_storage::ChangeStream;

use crate::typed::{self, Key, OwnedKey, OwnedValue, Value};
use crate::{Bytes, Change, ChangeKind, Commit, ErrorKind, Result, Table};

/// A stream of whole commits, in their order, each once. It comes from
/// [`Db::changes_after`](crate::Db::changes_after), and keeps the database open.
///
/// It gives only commits that are on disk, so no power cut can take one back. It never holds a writer
/// up: one that falls behind by more than the retention gets `ChangesExpired`.
#[doc = example!(retaining)]
/// let mut changes = db.changes_after(db.position())?;
/// fruit.put("apple", "red")?;
/// fruit.delete("apple")?;
///
/// let mut kinds = Vec::new();
/// while let Some(commit) = changes.next_timeout(Duration::ZERO)? {
///     kinds.extend(commit.changes().iter().map(Change::kind));
/// }
/// assert_eq!(kinds, [ChangeKind::Put, ChangeKind::Delete]);
#[doc = example!(end)]
#[must_use]
pub struct Changes {
    stream: ChangeStream,
    ready: vec::IntoIter<Commit>,
    waiter: Arc<Waiter>,
    database: Arc<Database>,
}

impl Changes {
    pub(crate) fn new(database: &Arc<Database>, stream: ChangeStream) -> Self {
        let (ready, waiter) = Default::default();
        Self { stream, ready, waiter, database: Arc::clone(database) }
    }

    /// The next commit, or `None` if none is on disk within `wait`. If there are commits that are not
    /// on disk yet, this brings on a sync in the background, even with no time to wait for it.
    #[doc = example!(retaining)]
    /// let mut changes = db.changes_after(db.position())?;
    /// assert!(changes.next_timeout(Duration::from_millis(1))?.is_none());
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `ChangesExpired` if the next commit is no longer kept, `Closed`, and `Io` or `Corruption` naming
    /// the file. After an error, the next call tries again for the same commit.
    pub fn next_timeout(&mut self, wait: Duration) -> Result<Option<Commit>> {
        self.database.check_usable()?;
        if let Some(commit) = self.ready.next() {
            return Ok(Some(commit));
        }
        let deadline = Instant::now().checked_add(wait);
        loop {
            match self.database.read_changes(&mut self.stream, &self.waiter)? {
                NextCommits::Ready(commits) => self.ready = commits.into_iter(),
                NextCommits::Wait(_) if deadline.is_some_and(|it| it <= Instant::now()) => {
                    return Ok(None);
                }
                NextCommits::Wait(at_most) => {
                    let next_look = at_most.map(|time| Instant::now() + time);
                    self.waiter.wait(next_look.into_iter().chain(deadline).min());
                }
            }
            if let Some(commit) = self.ready.next() {
                return Ok(Some(commit));
            }
        }
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}

impl<K: Key, V: Value> Table<K, V> {
    /// The key of a put or a delete, and the value of a put, as this table's types.
    ///
    /// It does not look at [`Change::table`], as the table may have had another name at that time.
    #[doc = example!(retaining)]
    /// # #[cfg(feature = "serde")] {
    /// let stock = db.typed_table::<String, u32>("stock")?;
    /// let mut changes = db.changes_after(db.position())?;
    /// stock.put("bolts", 40)?;
    /// let commit = changes.next_timeout(Duration::MAX)?.unwrap();
    /// assert_eq!(stock.decode(&commit.changes()[0])?, ("bolts".to_owned(), Some(40)));
    /// # }
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` for a change to a whole table, and `Encoding` for a row of other types.
    pub fn decode(&self, change: &Change) -> Result<(OwnedKey<K>, Option<OwnedValue<V>>)> {
        if !matches!(change.kind(), ChangeKind::Put | ChangeKind::Delete) {
            let message = format!("{change:?} has no row to decode; look at its kind first");
            return Err(error::new(ErrorKind::InvalidArgument, message));
        }
        let key = change.key();
        let value = change.value().map(|value| V::own(value, || Bytes::copy_from_slice(value)));
        K::own(key, || Bytes::copy_from_slice(key))
            .and_then(|key| Ok((key, value.transpose()?)))
            .map_err(|cause| typed::undecodable(&self.rows, key, cause))
    }
}
