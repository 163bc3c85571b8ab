//! What every test needs: a seed, a way to wait, and a way to expect an error.

use std::str::FromStr;
use std::time::{Duration, Instant};

use pentimento::{Error, ErrorKind, Result};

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

/// Asserts that `result` is an error of this kind, and returns the error.
#[track_caller]
pub fn fails<T>(result: Result<T>, kind: ErrorKind) -> Error {
    let Err(error) = result else { panic!("expected {kind:?}, but the call succeeded") };
    assert_eq!(error.kind(), kind, "{error}");
    error
}
