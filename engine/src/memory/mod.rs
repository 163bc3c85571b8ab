//! The rows in memory: records, their version chains, and the two indexes over them.
//!
//! ```text
//!   hash index ──┐      record              versions, newest first
//!                ├──▶ ┌───────────┐      ┌─────────────┐   ┌───────┐   ┌───────┐
//!   ordered   ───┘    │ lock word │  ┌─▶ │ uncommitted │ ▶ │ at 17 │ ▶ │ at 9  │
//!   index             │ head ─────┼──┘   │ "c"         │   │ "b"   │   │ "a"   │
//!                     │ key       │      └─────────────┘   └───────┘   └───────┘
//!                     └───────────┘
//! ```
//!
//! A snapshot at 12 passes the first two versions and reads "a". Once no snapshot lies between 9
//! and 16, "a" is pruned. Readers take no lock and write nothing shared.
//!
//! All of the engine's `unsafe` code is in this module, but for one call that follows rule 4.
//!
//! # Access rules
//!
//! 1. A record, version or index node is read only under a [`Guard`], through a reference that
//!    cannot outlive it.
//! 2. It is retired exactly once, by whoever made it unreachable, and freed only after every guard
//!    that existed then has gone.
//! 3. A chain is changed only through a [`Chain`](record::Chain), which needs the row's exclusive lock or its
//!    latch. The exception is the first version of an empty chain, which any holder may swap in.
//! 4. A record leaves the indexes only under its latch, so never while it is locked or waited for.
//!    That keeps a [`RowHandle`] valid with no guard.
//! 5. Keys, values, and the bounds of index nodes never change once published.
#![allow(unsafe_code)]

mod blob;
mod epoch;
mod gate;
mod hashed;
mod heap;
mod ordered;
mod os;
mod record;
mod rows;
mod version;

pub(crate) use blob::Blob;
pub(crate) use epoch::{Bag, Epoch, Guard, Participant, Tally};
pub(crate) use gate::{Entered, Gate};
pub(crate) use ordered::Records;
pub(crate) use os::coarse_millis;
pub(crate) use record::{Latch, Record, RowHandle};
pub(crate) use rows::Rows;
pub(crate) use version::{Payload, Stamp, Version};

/// The longest value kept inside its version. Longer ones are shared, so that reads need no copy.
pub(crate) const INLINE_VALUE_BYTES: usize = 480;
