//! Replays the call trees that were recorded from Spring.

mod case;
mod tasks;

use std::cell::RefCell;
use std::rc::Rc;

use pentimento::{Completion, Db, Definition, Error, ErrorKind, Isolation, Scope, Table};

use self::case::{Call, Case, Event, Level, Outcome, Phase, Probe, Step};
use crate::fixture::{keys, open_with};

fn cases() -> Vec<Case> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/spring/cases.jsonl");
    let lines = std::fs::read_to_string(path).unwrap();
    assert_eq!(lines.lines().count(), 3_480);
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn open(case: &Case) -> (Db, Table) {
    let builder = Db::builder().default_isolation(Isolation::ReadCommitted);
    open_with(builder.validate_existing(case.validate_existing))
}

fn definition_of(call: &Call) -> Definition<Outcome> {
    let mut definition = Definition::new(call.propagation);
    if let Some(Level(level)) = call.isolation {
        definition = definition.isolation(level);
    }
    if call.read_only {
        definition = definition.read_only();
    }
    if !call.rollback_on_all {
        definition = definition.no_rollback_for(|error| *error == Outcome::FailNoRollback);
    }
    definition
}

fn completion_of(completion: Completion) -> case::Completion {
    match completion {
        Completion::Committed => case::Completion::Committed,
        Completion::RolledBack => case::Completion::RolledBack,
        other => panic!("no case ends in {other:?}"),
    }
}

#[test]
fn every_recorded_call_tree_replays() {
    for case in cases() {
        let (db, table) = open(&case);
        let replay = Replay { db, table, events: Rc::default() };
        let _ = replay.call(&case.root);
        assert_eq!(replay.events.take(), case.expected_events(), "{}", case.id);
        assert_eq!(keys(&replay.table), case.committed, "{}", case.id);
    }
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::IllegalState => Self::IllegalState,
            ErrorKind::UnexpectedRollback => Self::UnexpectedRollback,
            ErrorKind::RollbackOnly => Self::CannotCreate,
            ErrorKind::BeforeCommitFailed | ErrorKind::AfterCommitFailed => Self::CallbackError,
            ErrorKind::ReadOnly => Self::ReadOnlyError,
            _ => panic!("no case ends in {error:?}"),
        }
    }
}

struct Replay {
    db: Db,
    table: Table,
    events: Rc<RefCell<Vec<Event>>>,
}

impl Replay {
    fn emit(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }

    fn call(&self, call: &Call) -> Result<(), Outcome> {
        let result = self.db.scope(definition_of(call), |scope| {
            self.emit(Event::Enter(call.id));
            call.steps.iter().try_for_each(|step| self.step(scope, step))?;
            if call.end == Outcome::Ok { Ok(()) } else { Err(call.end) }
        });
        self.emit(Event::Exit(call.id, result.err().unwrap_or(Outcome::Ok)));
        result
    }

    fn step(&self, scope: &Scope, step: &Step) -> Result<(), Outcome> {
        match step {
            Step::Put(key) => self.table.put(key, "")?,
            Step::Read => self.emit(Event::Read(keys(&self.table))),
            Step::Probe => self.emit(Event::Probe(Probe {
                active: scope.transaction().is_some(),
                new: scope.is_new_transaction(),
                savepoint: scope.has_savepoint(),
                rollback_only: scope.is_rollback_only(),
                isolation: scope.declared_isolation().map(Level),
                read_only: scope.is_read_only(),
            })),
            Step::SetRollbackOnly => scope.set_rollback_only(),
            Step::Register(label) => self.register(scope, label, None)?,
            Step::RegisterFailing(label, phase) => self.register(scope, label, Some(*phase))?,
            Step::Call(child) => self.call(child)?,
            Step::Try(child) => self.call(child).unwrap_or(()),
        }
        Ok(())
    }

    fn register(&self, scope: &Scope, label: &str, failing: Option<Phase>) -> Result<(), Error> {
        let callback = |phase, event| {
            let events = Rc::clone(&self.events);
            move || {
                events.borrow_mut().push(event);
                if failing == Some(phase) { Err("as the case asks".into()) } else { Ok(()) }
            }
        };
        scope.before_commit(callback(Phase::BeforeCommit, Event::BeforeCommit(label.into())))?;
        scope.after_commit(callback(Phase::AfterCommit, Event::AfterCommit(label.into())))?;
        let (events, label) = (Rc::clone(&self.events), label.to_owned());
        scope.after_completion(move |completion| {
            events.borrow_mut().push(Event::AfterCompletion(label, completion_of(completion)));
        })
    }
}
