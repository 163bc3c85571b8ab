//! Helpers for the whole-product tests. They use the public API and its `testing` hooks only.

mod any_api;
mod basics;
pub mod mirror;
mod session;
mod store;
mod tasks;

pub use any_api::{AnyScan, AnyTransaction, Api};
pub use basics::{PATIENCE, eventually, fails, seed, setting};
use pentimento::{Bytes, Result};
pub use session::{Call, Session, Worker};
pub use store::{Medium, Mode, Store, for_each, for_each_with};
pub use tasks::{TaskSession, TaskWorker};

/// How a scan locks its rows, beyond what its level does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    No,
    ForUpdate,
    ForShare,
    SkipLocked,
    ShareSkipLocked,
}

impl Locking {
    pub fn apply(self, scan: AnyScan<'_>) -> AnyScan<'_> {
        match self {
            Self::No => scan,
            Self::ForUpdate => scan.for_update(),
            Self::ForShare => scan.for_share(),
            Self::SkipLocked => scan.for_update().skip_locked(),
            Self::ShareSkipLocked => scan.for_share().skip_locked(),
        }
    }
}

/// Bytes as text, for comparing with a literal.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A value as text, with `-` for an absent one.
pub fn shown(value: Option<Bytes>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| text(&value))
}

/// The rows of a scan as text: `a=1 b=2`.
pub fn rows(scan: impl IntoIterator<Item = Result<(Bytes, Bytes)>>) -> Result<String> {
    let show = |(key, value): (Bytes, Bytes)| format!("{}={}", text(&key), text(&value));
    let rows: Result<Vec<_>> = scan.into_iter().map(|row| row.map(show)).collect();
    Ok(rows?.join(" "))
}
