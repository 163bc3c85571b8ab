//! Joins the scope machinery, which is generic, to this crate's transactions.

use std::thread::LocalKey;

use pentimento_base::Age;
use pentimento_base::error::{
    Quoted, {self},
};
use pentimento_engine::{DbOptions, Suspension, options};
use pentimento_propagation::{
    Current, Declared, OpenFrames, Origin, Request, Scope, SpareFrames, StoreId, has_frame,
};

use crate::definition::Settings;
use crate::{Db, Error, ErrorKind, Result, Savepoint, Transaction, TxOptions};

/// A transaction that scopes share. Being private, it keeps their trait out of the public API.
pub(crate) struct Scoped(pub Transaction);

thread_local! {
    static OPEN: OpenFrames<Scoped> = const { OpenFrames::empty() };
    static SPARE: SpareFrames<Scoped> = const { SpareFrames::empty() };
}

/// What scopes need to know of a database.
pub(crate) struct ScopeSettings {
    store: StoreId,
    pub rules: ScopeRules,
    read_only: bool,
}

/// The settings of a database that concern scopes alone.
#[derive(Clone, Copy, Default)]
pub(crate) struct ScopeRules {
    pub validate_existing: bool,
    pub require_scope: bool,
}

impl ScopeSettings {
    pub fn new(options: &DbOptions, rules: ScopeRules) -> Self {
        Self { store: StoreId::unique(), rules, read_only: options.read_only }
    }

    #[inline]
    fn declared(&self, options: &TxOptions) -> Declared {
        let (isolation, read_only) = options::declared(options);
        Declared { isolation, read_only: read_only || self.read_only }
    }
}

impl Scoped {
    /// This thread's current transaction on `db`.
    #[inline(always)]
    pub fn current(db: &Db) -> Option<Current<Self>> {
        Current::of(db.0.scopes.store)
    }

    /// Fails if `db` takes writes only inside a scope, and this thread has none open on it.
    pub fn check_may_write_alone(db: &Db, table: &str) -> Result<()> {
        let ScopeSettings { store, rules, .. } = db.0.scopes;
        if !rules.require_scope || has_frame::<Self>(store) {
            return Ok(());
        }
        let message = format!(
            "table {} was written with no scope open on this thread, and the database has \
             `require_scope`; open one, or pass a `Transaction` to work on another thread",
            Quoted(table.as_bytes())
        );
        Err(error::new(ErrorKind::IllegalState, message))
    }

    #[inline(always)]
    pub fn begin(db: &Db, options: &TxOptions, first_age: Option<Age>) -> Result<Self> {
        db.0.engine.begin(options, first_age).map(|begun| Self(Transaction(begun)))
    }

    /// For where [`Scope::is_outermost_required`] holds.
    #[inline(always)]
    pub fn enter_outermost(
        db: &Db,
        options: &TxOptions,
        first_age: Option<Age>,
    ) -> Result<Scope<Self>> {
        let transaction = Self::begin(db, options, first_age)?;
        Ok(Scope::begin(db.0.scopes.store, transaction, db.0.scopes.declared(options)))
    }

    #[inline]
    pub fn enter(
        db: &Db,
        settings: &Settings,
        origin: &Origin,
        first_age: Option<Age>,
    ) -> Result<Scope<Self>> {
        db.0.engine.check_caller()?;
        let database = &db.0.scopes;

        let request = Request {
            store: database.store,
            validate_existing: database.rules.validate_existing,
            require_scope: database.rules.require_scope,
            propagation: settings.propagation,
            declared: database.declared(&settings.options),
            origin,
        };
        Scope::enter(&request, || Self::begin(db, &settings.options, first_age))
    }
}

impl pentimento_propagation::Transaction for Scoped {
    type Savepoint = Savepoint;
    type Suspension = Suspension;
    type Age = Age;

    const OPEN: &'static LocalKey<OpenFrames<Self>> = &OPEN;
    const SPARE: &'static LocalKey<SpareFrames<Self>> = &SPARE;

    #[inline]
    fn commit(&self) -> Result<()> {
        self.0.0.commit()
    }

    fn check(&self) -> Result<()> {
        self.0.0.check()
    }

    fn rollback(&self) {
        self.0.0.rollback();
    }

    fn savepoint(&self) -> Result<Savepoint> {
        self.0.savepoint()
    }

    fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.0.rollback_to(savepoint)
    }

    fn release(&self, savepoint: Savepoint) -> Result<()> {
        self.0.release(savepoint)
    }

    fn suspend(&self) -> Suspension {
        self.0.0.suspend()
    }

    fn conflict(&self) -> Option<Error> {
        self.0.0.conflict()
    }

    fn age(&self) -> Age {
        self.0.0.age()
    }
}
