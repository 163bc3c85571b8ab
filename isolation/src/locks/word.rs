//! The lock word: a row's holders in 32 bits.

use pentimento_base::sync::atomic::{AtomicU32, Ordering};

use crate::LockMode;

/// Set while the row has a wait queue.
const CONTENDED: u32 = 1;
/// If set, the bits above the flags are the holder's id. Otherwise they count the shared holders.
const EXCLUSIVE: u32 = 2;
/// Set while maintenance briefly has the row to itself. Lockers spin instead of queueing.
const LATCHED: u32 = 4;
/// Set once the row has left its table. Lockers must look its key up again.
const REMOVED: u32 = 8;
const HOLDER_SHIFT: u32 = 4;
const ONE_SHARE: u32 = 1 << HOLDER_SHIFT;

/// Identifies a [`Locker`](super::Locker). A word stores the id of its exclusive holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockerId(pub u32);

/// The answer of [`LockWord::writer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    /// No transaction holds the row exclusively, or waits for it.
    Nobody,
    /// This one holds it exclusively, and none waits for it.
    Holder(LockerId),
    /// The row has a wait queue.
    Unknown,
}

/// A row's lock.
#[derive(Debug, Default)]
pub struct LockWord(AtomicU32);

/// A value of a [`LockWord`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct State(u32);

impl State {
    pub const FREE: Self = Self(0);

    /// Held exclusively, with no wait queue.
    #[inline]
    pub fn owned_by(locker: LockerId) -> Self {
        Self(EXCLUSIVE | locker.0 << HOLDER_SHIFT)
    }

    #[inline]
    pub fn is_contended(self) -> bool {
        self.0 & CONTENDED != 0
    }

    /// Whether maintenance has latched or removed the row.
    #[inline]
    pub fn is_unavailable(self) -> bool {
        self.0 & (LATCHED | REMOVED) != 0
    }

    #[inline]
    pub fn owner(self) -> Option<LockerId> {
        (self.0 & EXCLUSIVE != 0).then_some(LockerId(self.0 >> HOLDER_SHIFT))
    }

    #[inline]
    pub fn shares(self) -> u32 {
        if self.0 & EXCLUSIVE == 0 { self.0 >> HOLDER_SHIFT } else { 0 }
    }

    #[inline]
    pub fn with_contended(self, contended: bool) -> Self {
        Self(self.0 & !CONTENDED | u32::from(contended))
    }

    /// The state after granting `mode` to `locker`, which now holds the row as `holds`. Returns
    /// `None` if another holder conflicts.
    #[inline]
    pub fn after_grant(
        self,
        locker: LockerId,
        holds: Option<LockMode>,
        mode: LockMode,
    ) -> Option<Self> {
        if covers(holds, mode) {
            return Some(self);
        }
        if self.owner().is_some() {
            return None;
        }
        match mode {
            LockMode::Shared => Some(Self(self.0 + ONE_SHARE)),
            LockMode::Exclusive => (self.shares() == u32::from(holds.is_some()))
                .then_some(Self::owned_by(locker).with_contended(self.is_contended())),
        }
    }

    /// The state after a holder releases the row, or downgrades to shared if `keeps` is set.
    #[inline]
    pub fn released(self, keeps: Option<LockMode>) -> Self {
        match (self.owner(), keeps) {
            (None, _) => Self(self.0 - ONE_SHARE),
            (Some(_), None) => Self(self.0 & CONTENDED),
            (Some(_), Some(_)) => Self(self.0 & CONTENDED | ONE_SHARE),
        }
    }
}

impl LockWord {
    #[inline]
    pub(super) fn load(&self) -> State {
        State(self.0.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn replace(&self, from: State, to: State) -> bool {
        self.0.compare_exchange(from.0, to.0, Ordering::SeqCst, Ordering::Relaxed).is_ok()
    }

    /// Overwrites the word. That is safe only for a contended word, under the manager's mutex.
    pub(super) fn store(&self, state: State) {
        self.0.store(state.0, Ordering::Release);
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Who may be writing the row, or may soon.
    #[inline]
    pub fn writer(&self) -> Writer {
        let state = self.load();
        match state.owner() {
            _ if state.is_contended() => Writer::Unknown,
            Some(owner) => Writer::Holder(owner),
            None => Writer::Nobody,
        }
    }

    /// Takes the row for maintenance, if nobody holds it or waits for it.
    #[inline]
    pub fn try_latch(&self) -> bool {
        self.load() == State::FREE && self.replace(State::FREE, State(LATCHED))
    }

    /// Releases the latch.
    #[inline]
    pub fn unlatch(&self) {
        self.0.store(0, Ordering::Release);
    }

    /// Releases the latch and flags the row as removed, so that nobody can lock or latch it again.
    #[inline]
    pub fn mark_removed(&self) {
        self.0.store(REMOVED, Ordering::Release);
    }
}

/// Whether holding a row as `holds` already gives `mode`.
#[inline]
pub(super) fn covers(holds: Option<LockMode>, mode: LockMode) -> bool {
    holds == Some(LockMode::Exclusive) || holds == Some(mode)
}
