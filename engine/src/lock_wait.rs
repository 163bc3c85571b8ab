//! A wait for a lock, as users see it.

use std::fmt;
use std::sync::Arc;

use pentimento_base::TxId;
use pentimento_base::error::{Quoted, ShownKey};
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{MAX_NAMED_BLOCKERS, WaitEdge};

/// A transaction that waits for a lock. A scan or `lock_range` waits at one key at a time.
///
/// ```
/// # let db = pentimento::Db::in_memory();
/// let (seats, holder) = (db.table("seats")?, db.begin()?);
/// holder.put(&seats, "12A", "ada")?;
/// let waiter = std::thread::spawn(move || seats.put("12A", "bo"));
/// let wait = std::iter::repeat_with(|| db.lock_waits().pop()).flatten().next().unwrap();
/// assert_eq!((wait.key(), wait.blockers()), (&b"12A"[..], &[holder.id()][..]));
/// assert_eq!((wait.table(), wait.mode()), ("seats", pentimento::LockMode::Exclusive));
/// assert_ne!(wait.waiter(), holder.id());
/// holder.commit()?;
/// waiter.join().unwrap()?;
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone)]
pub struct LockWait(WaitEdge, Arc<str>);

impl LockWait {
    pub(crate) fn new(edge: WaitEdge) -> Self {
        let table = edge.table.name();
        Self(edge, table)
    }

    /// Who waits.
    pub fn waiter(&self) -> TxId {
        self.0.waiter
    }

    /// Whom it waits for: the holders in its way, and the conflicting requests ahead of it.
    pub fn blockers(&self) -> &[TxId] {
        self.0.blockers()
    }

    /// The name of the key's table.
    pub fn table(&self) -> &str {
        &self.1
    }

    /// The key that it waits at.
    pub fn key(&self) -> &[u8] {
        &self.0.key
    }

    /// How it wants the key.
    pub fn mode(&self) -> LockMode {
        self.0.mode
    }
}

impl fmt::Display for LockWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.mode() == LockMode::Shared { "a shared" } else { "an exclusive" };
        let key = ShownKey(self.0.table.key_format(), self.key());
        let table = Quoted(self.table().as_bytes());
        write!(f, "{} waits for {}", self.waiter(), Names(self.blockers()))?;
        write!(f, " to get {mode} lock on key {key} of table {table}")
    }
}

impl fmt::Debug for LockWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LockWait({self})")
    }
}

/// Shows transactions as a list of bounded length.
pub(crate) struct Names<'a>(pub &'a [TxId]);

impl fmt::Display for Names<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        let Some((first, rest)) = self.0.split_first() else {
            return f.write_str("a transaction that is ending");
        };
        write!(f, "{first}")?;
        rest.iter().take(SHOWN).try_for_each(|tx| write!(f, ", {tx}"))?;
        if rest.len() > SHOWN {
            let at_least = if self.0.len() == MAX_NAMED_BLOCKERS { "at least " } else { "" };
            write!(f, " and {at_least}{} more", rest.len() - SHOWN)?;
        }
        Ok(())
    }
}
