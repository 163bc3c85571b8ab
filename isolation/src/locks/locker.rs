//! The part of a transaction that other threads look at: whom it runs for, which rows it shares,
//! and the signal that ends its wait.

use std::time::Instant;

use foldhash::HashSet;
use pentimento_base::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use pentimento_base::sync::{Condvar, Mutex};
use pentimento_base::{TxId, tx_id};

use super::Refusal;

/// Names a [`Locker`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockerId(pub u32);

/// Holds the locks of one transaction after another.
#[derive(Debug)]
#[repr(align(128))]
pub struct Locker {
    pub(super) id: LockerId,
    tx: AtomicU64,
    /// A word only counts its sharers, so a waiter finds their names here.
    pub(super) shared: Mutex<SharedRows>,
    pub(super) signal: Signal,
}

impl Locker {
    pub(super) fn new(id: LockerId) -> Self {
        Self { id, tx: AtomicU64::new(0), shared: Mutex::default(), signal: Signal::default() }
    }

    /// Says which transaction its next locks belong to.
    #[inline]
    pub fn assign(&self, tx: Option<TxId>) {
        self.tx.store(tx.map_or(0, pentimento_base::tx_number), Ordering::Relaxed);
    }

    /// The transaction that it was last assigned.
    #[inline]
    pub fn tx(&self) -> TxId {
        tx_id(self.tx.load(Ordering::Relaxed))
    }
}

/// The addresses of lock words. A short transaction never hashes.
#[derive(Debug, Default)]
pub(super) struct SharedRows {
    first: Vec<usize>,
    rest: HashSet<usize>,
}

impl SharedRows {
    const LISTED: usize = 32;

    #[inline]
    pub fn contains(&self, word: usize) -> bool {
        self.first.contains(&word) || (!self.rest.is_empty() && self.rest.contains(&word))
    }

    #[inline]
    pub fn insert(&mut self, word: usize) {
        if self.first.len() < Self::LISTED {
            self.first.push(word);
        } else {
            self.rest.insert(word);
        }
    }

    #[inline]
    pub fn remove(&mut self, word: usize) {
        if let Some(index) = self.first.iter().rposition(|&listed| listed == word) {
            self.first.swap_remove(index);
        } else if self.rest.remove(&word) && self.rest.is_empty() {
            self.rest.shrink_to(1024);
        }
    }
}

/// Carries the answer to one request from whoever decides it to the waiter.
#[derive(Debug, Default)]
pub(super) struct Signal {
    /// Mirrors `answer.is_some()`, for spinning.
    answered: AtomicBool,
    answer: Mutex<Option<Result<(), Refusal>>>,
    wake: Condvar,
}

impl Signal {
    pub fn send(&self, answer: Result<(), Refusal>) {
        let mut slot = self.answer.lock();
        *slot = Some(answer);
        self.answered.store(true, Ordering::Relaxed);
        drop(slot);
        self.wake.notify_one();
    }

    pub fn is_answered(&self) -> bool {
        self.answered.load(Ordering::Relaxed)
    }

    /// Takes the answer, sleeping for it until `deadline` if there is one.
    pub fn receive(&self, deadline: Option<Instant>) -> Option<Result<(), Refusal>> {
        let mut slot = self.answer.lock();
        while slot.is_none() {
            match deadline {
                None => self.wake.wait(&mut slot),
                Some(deadline) if self.wake.wait_until(&mut slot, deadline).timed_out() => break,
                Some(_) => {}
            }
        }
        self.answered.store(false, Ordering::Relaxed);
        slot.take()
    }
}
