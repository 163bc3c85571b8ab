//! The lock word: a row's holders in 32 bits.

use pentimento_base::sync::atomic::{AtomicU32, Ordering};

use super::LockerId;
use crate::LockMode;

/// The row has a queue.
const CONTENDED: u32 = 1;
/// The bits above the flags name the one holder. Otherwise they count the shared holders.
const EXCLUSIVE: u32 = 2;
/// Maintenance has the row for a moment. Lockers spin instead of queueing.
const LATCHED: u32 = 4;
/// The row has left its table. Lockers must look its key up again.
const REMOVED: u32 = 8;
const HOLDER_SHIFT: u32 = 4;
const ONE_SHARE: u32 = 1 << HOLDER_SHIFT;

/// A row's lock.
#[derive(Debug, Default)]
pub struct LockWord(AtomicU32);

/// A value of a [`LockWord`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct State(u32);

impl State {
    pub const FREE: Self = Self(0);

    #[inline]
    pub fn is_contended(self) -> bool {
        self.0 & CONTENDED != 0
    }

    /// Whether maintenance has the row, or has removed it.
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

    /// The state once `locker`, which `holds` the row as given, has it in `mode`. `None` if another
    /// holder is in the way.
    #[inline]
    pub fn granted(
        self,
        locker: LockerId,
        holds: Option<LockMode>,
        mode: LockMode,
    ) -> Option<Self> {
        if holds == Some(LockMode::Exclusive) {
            return Some(self);
        }
        if self.owner().is_some() {
            return None;
        }
        match mode {
            LockMode::Shared => Some(Self(self.0 + ONE_SHARE)),
            LockMode::Exclusive => (self.shares() == u32::from(holds.is_some()))
                .then_some(Self(self.0 & CONTENDED | EXCLUSIVE | locker.0 << HOLDER_SHIFT)),
        }
    }

    /// The state once a holder has gone back to holding the row as `keeps`.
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

    /// Only for a contended word, under the manager's mutex.
    pub(super) fn store(&self, state: State) {
        self.0.store(state.0, Ordering::Release);
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether `locker` holds the row exclusively.
    #[inline]
    pub fn is_owned_by(&self, locker: LockerId) -> bool {
        self.load().owner() == Some(locker)
    }

    /// Takes the row for maintenance, if nobody holds it or waits for it.
    #[inline]
    pub fn try_latch(&self) -> bool {
        self.load() == State::FREE && self.replace(State::FREE, State(LATCHED))
    }

    /// Ends a latch.
    #[inline]
    pub fn unlatch(&self) {
        self.0.store(0, Ordering::Release);
    }

    /// Ends a latch, so that nobody can lock or latch the row again.
    #[inline]
    pub fn mark_removed(&self) {
        self.0.store(REMOVED, Ordering::Release);
    }
}
