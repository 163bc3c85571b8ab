//! A user's row filter, made safe to run on other transactions' threads.

use std::fmt;
use std::sync::Arc;

use pentimento_base::foreign::run_as_predicate;

type Matches = dyn Fn(&[u8], &[u8]) -> bool + Send + Sync;

/// The filter of a `range_where` scan.
///
/// Running one, and dropping its last clone, both run user code: do neither under a mutex that
/// other transactions need.
#[derive(Clone)]
pub struct Predicate(Arc<Contained>);

/// Holds the closure in an option, so that `drop` can run its destructor with panics caught.
struct Contained(Option<Box<Matches>>);

impl Predicate {
    /// Wraps a filter on key and value.
    pub fn new(matches: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self(Arc::new(Contained(Some(Box::new(matches)))))
    }

    /// Whether the row matches. A panic counts as a match, which can only add conflicts.
    pub fn matches(&self, key: &[u8], value: &[u8]) -> bool {
        let Contained(Some(matches)) = &*self.0 else { return true };
        run_as_predicate(|| matches(key, value)).unwrap_or(true)
    }

    /// Identifies the predicate for as long as a clone of it lives.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

impl Drop for Contained {
    fn drop(&mut self) {
        run_as_predicate(|| self.0 = None);
    }
}

impl fmt::Debug for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Predicate")
    }
}
