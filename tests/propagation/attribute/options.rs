//! Each option takes effect.

use std::cell::Cell;
use std::time::Duration;

use pentimento::Propagation::{self, Required};
use pentimento::{Db, ErrorKind, Isolation, Result, Table, transactional};

use crate::fixture::{AppError, keys, kind, lose_a_conflict, open_at_snapshot, within};

struct Service {
    db: Db,
    table: Table,
    runs: Cell<u32>,
}

impl Service {
    fn new() -> Self {
        let (db, table) = open_at_snapshot();
        Self { db, table, runs: Cell::new(0) }
    }

    #[transactional]
    fn fail_after_auditing(&self) -> Result<(), AppError> {
        self.table.put("work", "")?;
        self.audit()?;
        Err(AppError::Fatal)
    }

    #[transactional(propagation = RequiresNew, durability = Buffered)]
    fn audit(&self) -> Result<()> {
        self.table.put("audit", "")
    }

    #[transactional(propagation = how, isolation = Isolation::RepeatableRead, scope = scope)]
    #[inline]
    fn level(&self, how: Propagation) -> Result<Option<Isolation>> {
        Ok(scope.declared_isolation())
    }

    #[transactional(read_only = read_only, timeout = timeout, lock_timeout = Duration::ZERO)]
    fn write(&self, read_only: bool, timeout: Duration) -> Result<()> {
        self.table.put("k", "")
    }

    #[transactional(
        no_rollback_for = AppError::Harmless | AppError::Store(_),
        rollback_for = AppError::Store(kind) if *kind != ErrorKind::DuplicateKey,
    )]
    fn fail(&self, error: AppError) -> Result<(), AppError> {
        self.table.put(format!("{error:?}"), "")?;
        Err(error)
    }

    fn conflict(&self) -> Result<()> {
        self.runs.set(self.runs.get() + 1);
        if self.runs.get() <= 5 { lose_a_conflict(&self.db, &self.table) } else { Ok(()) }
    }

    #[transactional]
    fn once(&self) -> Result<()> {
        self.conflict()
    }

    #[transactional(retry = 2)]
    fn thrice(&self) -> Result<()> {
        self.conflict()
    }

    #[transactional(retry)]
    fn until_done(&self) -> Result<()> {
        self.conflict()
    }
}

#[test]
fn private_methods_and_calls_through_self_have_their_own_scopes() {
    let service = Service::new();
    assert_eq!(service.fail_after_auditing(), Err(AppError::Fatal));
    assert_eq!(keys(&service.table), ["audit"]);
}

#[test]
fn options_are_expressions_that_may_use_the_arguments() {
    let service = Service::new();
    assert_eq!(service.level(Required).unwrap(), Some(Isolation::RepeatableRead));
    assert_eq!(kind(service.level(Propagation::Mandatory)), ErrorKind::IllegalState);
    let hour = Duration::from_secs(3_600);
    assert_eq!(kind(service.write(true, hour)), ErrorKind::ReadOnly);
    assert_eq!(kind(service.write(false, Duration::ZERO)), ErrorKind::TimedOut);
    service.write(false, hour).unwrap();
    let holder = service.db.begin().unwrap();
    holder.put(&service.table, "k", "").unwrap();
    assert_eq!(kind(service.write(false, hour)), ErrorKind::LockTimeout);
}

#[test]
fn rules_are_patterns_with_alternatives_and_guards() {
    let service = Service::new();
    let stored = [ErrorKind::DuplicateKey, ErrorKind::Io].map(AppError::Store);
    for error in [AppError::Fatal, AppError::Harmless].into_iter().chain(stored) {
        service.fail(error).unwrap_err();
    }
    assert_eq!(keys(&service.table), ["Harmless", "Store(DuplicateKey)"]);
}

#[test]
fn only_retry_runs_the_body_again() {
    let run = |method: fn(&Service) -> Result<()>| {
        let service = Service::new();
        (method(&service).is_ok(), service.runs.get())
    };
    assert_eq!(run(Service::once), (false, 1));
    assert_eq!(run(Service::thrice), (false, 3));
    assert_eq!(run(Service::until_done), (true, 6));
}

#[test]
fn anyhow_errors_work_with_rules() {
    #[transactional(no_rollback_for = error if error.is::<std::num::ParseIntError>())]
    fn store(db: &Db, table: &Table, text: &str) -> anyhow::Result<u8> {
        table.put(text, "")?;
        anyhow::ensure!(text != "refused");
        Ok(text.parse()?)
    }
    let (db, table) = open_at_snapshot();
    let results = ["7", "seven", "refused"].map(|text| store(&db, &table, text).ok());
    assert_eq!(results, [Some(7), None, None]);
    assert_eq!(keys(&table), ["7", "seven"]);
}

#[test]
fn a_scope_is_named_after_its_function_unless_told_otherwise() {
    const LINE: u32 = line!() + 2;
    #[transactional]
    fn plain(db: &Db) -> Result<(), AppError> {
        Err(AppError::Fatal)
    }
    #[transactional(name = "chosen")]
    fn renamed(db: &Db) -> Result<(), AppError> {
        Err(AppError::Fatal)
    }
    let (db, _) = open_at_snapshot();
    let blame = |inner: fn(&Db) -> Result<(), AppError>| {
        within(&db, Required, |_| inner(&db).or(Ok(()))).unwrap_err().to_string()
    };
    let expected = format!("\"plain\" (opened at {}:{LINE}:", file!());
    assert!(blame(plain).contains(&expected), "{}", blame(plain));
    assert!(blame(renamed).contains("\"chosen\""));
}
