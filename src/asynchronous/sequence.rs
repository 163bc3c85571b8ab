//! Sequences, for async code.

use std::fmt;

use super::background::Background;
use super::db::AsyncDb;
use crate::{Result, Sequence};

/// A [`Sequence`] for async code. Clones are cheap, and each keeps the database open.
#[doc = example!(async_db)]
/// let ids = db.sequence("order ids")?;
/// assert_eq!((ids.next().await?, ids.name()), (1, "order ids"));
#[doc = example!(async_end)]
#[derive(Clone)]
pub struct AsyncSequence {
    sequence: Sequence,
    background: Background,
}

impl AsyncDb {
    /// As [`Db::sequence`](crate::Db::sequence). It only builds a handle.
    #[doc = example!(async_db)]
    /// assert!(db.sequence("ids")?.next().await? < db.sequence("ids")?.next().await?);
    #[doc = example!(async_end)]
    pub fn sequence(&self, name: &str) -> Result<AsyncSequence> {
        let sequence = self.blocking().sequence(name)?;
        Ok(AsyncSequence { sequence, background: self.background.clone() })
    }
}

impl AsyncSequence {
    /// Its name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.sequence.name()
    }

    /// As [`Sequence::next`]. If the future is dropped, it may have used a number up.
    #[doc = example!(async_db)]
    /// let ids = db.sequence("ids")?;
    /// assert!(ids.next().await? < ids.next().await?);
    #[doc = example!(async_end)]
    pub async fn next(&self) -> Result<u64> {
        if let Some(number) = self.sequence.database.try_next_in(&self.sequence.shared) {
            return Ok(number);
        }
        let shared = self.sequence.shared.clone();
        self.background.run(move |database| database.next_in(&shared)).await
    }
}

impl fmt::Debug for AsyncSequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncSequence").field(&self.name()).finish()
    }
}
