//! Helpers for the whole-product tests. They use the public API and its `testing` hooks only.

mod session;
mod store;

use std::str::FromStr;
use std::time::{Duration, Instant};

use pentimento::{Bytes, Error, ErrorKind, Result};

pub use session::{Call, Session, Worker};
pub use store::{Medium, Mode, Store, for_each, for_each_with};

/// How long a test waits for something that must happen before it reports a hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::park_timeout(Duration::from_millis(1));
    }
}

/// The value of an environment variable, if it is set.
pub fn setting<T: FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("cannot understand {name}={text}")))
}

/// The seed of a random test: `PENTIMENTO_SEED`, or a fixed one.
pub fn seed() -> u64 {
    let seed = setting("PENTIMENTO_SEED").unwrap_or(1);
    println!("PENTIMENTO_SEED={seed}");
    seed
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

/// Asserts that `result` is an error of this kind, and returns the error.
#[track_caller]
pub fn fails<T>(result: Result<T>, kind: ErrorKind) -> Error {
    let Err(error) = result else { panic!("expected {kind:?}, but the call succeeded") };
    assert_eq!(error.kind(), kind, "{error}");
    error
}
