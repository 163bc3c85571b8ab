//! What a scope asks of its transaction, and which errors roll it back.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use pentimento_propagation::ScopeSettings;

use crate::{Durability, Error, Isolation, Propagation, TxOptions};

/// The attributes of a scope whose body fails with `E`.
///
/// The isolation level, read-only flag, time-outs and durability apply only where the scope begins
/// a transaction. A scope that joins one, or nests in it, takes it as it is.
#[doc = example!(fruit)]
/// # use std::time::Duration;
/// let report = Definition::new(Propagation::RequiresNew)
///     .name("report")
///     .isolation(Isolation::Snapshot)
///     .read_only()
///     .timeout(Duration::from_secs(10))
///     .lock_timeout(Duration::ZERO)
///     .durability(Durability::Buffered);
/// let refused = db.scope(report, |_| fruit.delete("lime"));
/// assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
#[doc = example!(end)]
#[must_use]
pub struct Definition<E = Error> {
    pub(crate) settings: ScopeSettings,
    /// The rollback rules, newest first. The list is shared, so that cloning allocates nothing.
    rules: Option<Arc<Rule<E>>>,
}

type Predicate<E> = Box<dyn Fn(&E) -> bool + Send + Sync>;

struct Rule<E> {
    matches: Predicate<E>,
    rolls_back: bool,
    earlier: Option<Arc<Self>>,
}

impl<E> Definition<E> {
    /// A read-write scope with the database's defaults, which every error rolls back.
    #[inline]
    pub fn new(propagation: Propagation) -> Self {
        Self { settings: ScopeSettings::new(propagation), rules: None }
    }

    /// Sets the isolation level.
    pub fn isolation(self, level: Isolation) -> Self {
        self.with_options(|options| options.isolation(level))
    }

    /// Refuses writes and locking calls, with [`ReadOnly`](crate::ErrorKind::ReadOnly).
    pub fn read_only(self) -> Self {
        self.with_options(TxOptions::read_only)
    }

    /// Gives each attempt a deadline, which also cuts a lock wait short.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with_options(|options| options.timeout(timeout))
    }

    /// Sets how long one call may wait for locks. Zero means "do not wait".
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        self.with_options(|options| options.lock_timeout(timeout))
    }

    /// Sets what the commit survives.
    pub fn durability(self, durability: Durability) -> Self {
        self.with_options(|options| options.durability(durability))
    }

    /// Names the scope in errors and `tracing` events.
    #[inline]
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.settings.name = Some(name.into());
        self
    }

    /// Bounds how often [`Db::scope_retrying`](crate::Db::scope_retrying) runs the body again
    /// after its first attempt. The default is 1,000.
    #[doc = example!(fruit)]
    /// let few = Definition::new(Propagation::Required).max_retries(3);
    /// db.scope_retrying(few, |_| fruit.put("plum", "blue"))?;
    #[doc = example!(end)]
    pub fn max_retries(mut self, retries: u32) -> Self {
        self.settings.max_retries = retries;
        self
    }

    /// Keeps the scope's writes when its body fails with an error that `matches`. The caller still
    /// gets the error. Repeated rules add up.
    #[doc = example!(fruit)]
    /// let is_duplicate = |error: &Error| error.kind() == ErrorKind::DuplicateKey;
    /// let twice = db.scope(Definition::default().no_rollback_for(is_duplicate), |_| {
    ///     fruit.insert("plum", "blue")?;
    ///     fruit.insert("plum", "red")
    /// });
    /// assert!(twice.is_err() && fruit.get("plum")?.unwrap() == "blue");
    #[doc = example!(end)]
    pub fn no_rollback_for(self, matches: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.with_rule(Box::new(matches), false)
    }

    /// Rolls back for an error that `matches`, whatever
    /// [`no_rollback_for`](Self::no_rollback_for) says. Repeated rules add up.
    #[doc = example!(fruit)]
    /// let is_duplicate = |error: &Error| error.kind() == ErrorKind::DuplicateKey;
    /// let rules = Definition::default().no_rollback_for(|_| true).rollback_for(is_duplicate);
    /// let twice = db.scope(rules, |_| fruit.insert("plum", "").and(fruit.insert("plum", "")));
    /// assert!(twice.is_err() && fruit.get("plum")?.is_none());
    #[doc = example!(end)]
    pub fn rollback_for(self, matches: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.with_rule(Box::new(matches), true)
    }

    #[inline]
    pub(crate) fn with_options(mut self, change: impl FnOnce(TxOptions) -> TxOptions) -> Self {
        self.settings.options = change(self.settings.options);
        self
    }

    fn with_rule(mut self, matches: Predicate<E>, rolls_back: bool) -> Self {
        self.rules = Some(Arc::new(Rule { matches, rolls_back, earlier: self.rules }));
        self
    }

    pub(crate) fn rolls_back(&self, error: &E) -> bool {
        let any_says = |rolls_back| {
            std::iter::successors(self.rules.as_deref(), |rule| rule.earlier.as_deref())
                .any(|rule| rule.rolls_back == rolls_back && (rule.matches)(error))
        };
        any_says(true) || !any_says(false)
    }
}

impl<E> From<Propagation> for Definition<E> {
    #[inline]
    fn from(propagation: Propagation) -> Self {
        Self::new(propagation)
    }
}

impl<E> Default for Definition<E> {
    fn default() -> Self {
        Self::new(Propagation::default())
    }
}

impl<E> Clone for Definition<E> {
    fn clone(&self) -> Self {
        Self { settings: self.settings.clone(), rules: self.rules.clone() }
    }
}

impl<E> fmt::Debug for Definition<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ScopeSettings { propagation, options, name, max_retries } = &self.settings;
        f.debug_struct("Definition")
            .field("propagation", propagation)
            .field("options", options)
            .field("name", name)
            .field("max_retries", max_retries)
            .finish_non_exhaustive()
    }
}
