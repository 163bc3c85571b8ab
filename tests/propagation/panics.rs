//! A panic counts as an error that rolls back, and leaves the thread's scopes in order.

use pentimento::Propagation::{self, *};
use pentimento::{Db, Definition, ErrorKind, Result, Scope, Table};

use crate::fixture::{
    AppError, Journal, assert_planned_panic, in_transaction, keys, kind, open, planned_panic,
    within,
};

const ALL: [Propagation; 7] =
    [Required, RequiresNew, Nested, Supports, NotSupported, Mandatory, Never];

/// Nests scopes, each of which writes before and after its child. The innermost fails, and the
/// scope at depth `catcher` swallows that.
struct Chain<'a> {
    db: &'a Db,
    table: &'a Table,
    journal: Journal,
    propagations: [Propagation; 3],
    catcher: usize,
    by_panic: bool,
}

impl Chain<'_> {
    fn run(&self, depth: usize) -> Result<(), AppError> {
        let Some(&propagation) = self.propagations.get(depth) else {
            return if self.by_panic { planned_panic() } else { Err(AppError::Fatal) };
        };
        self.db.scope(propagation, |scope| {
            let _ = self.journal.watch(scope);
            self.table.put(format!("before {depth}"), "")?;
            if depth == self.catcher {
                let _ = self.catch(depth + 1);
            } else {
                self.run(depth + 1)?;
            }
            Ok(self.table.put(format!("after {depth}"), "")?)
        })
    }

    fn catch(&self, depth: usize) -> Result<(), AppError> {
        let run = std::panic::AssertUnwindSafe(|| self.run(depth));
        std::panic::catch_unwind(run).unwrap_or(Err(AppError::Fatal))
    }
}

#[test]
fn a_panic_at_any_depth_does_just_what_an_error_does() {
    let triples = ALL.iter().flat_map(|&a| ALL.iter().flat_map(move |&b| ALL.map(|c| [a, b, c])));
    for (propagations, catcher) in triples.flat_map(|it| (0..4).map(move |depth| (it, depth))) {
        let [by_error, by_panic] = [false, true].map(|by_panic| {
            let (db, table) = &open();
            let journal = Journal::default();
            let chain = Chain { db, table, journal, propagations, catcher, by_panic };
            let result = chain.catch(0);
            assert!(!in_transaction(db));
            (result, keys(table), chain.journal.entries())
        });
        assert_eq!(by_panic, by_error, "{propagations:?}, caught at {catcher}");
    }
}

/// Runs a writing scope in which `register` adds a callback that panics, ahead of sound ones.
fn panic_in_callback(register: fn(&Scope) -> Result<()>) -> (Vec<String>, Vec<String>) {
    let (db, table) = open();
    let journal = Journal::default();
    assert_planned_panic(|| {
        within(&db, Required, |scope| {
            table.put("k", "")?;
            register(scope)?;
            journal.watch(scope)
        })
    });
    assert!(!in_transaction(&db));
    (keys(&table), journal.entries())
}

#[test]
fn a_panic_in_before_commit_rolls_back() {
    let (keys, journal) = panic_in_callback(|scope| scope.before_commit(planned_panic));
    assert!(keys.is_empty());
    assert_eq!(journal, ["RolledBack"]);
}

#[test]
fn a_panic_in_after_commit_leaves_the_commit_standing() {
    let (keys, journal) = panic_in_callback(|scope| scope.after_commit(planned_panic));
    assert_eq!(keys, ["k"]);
    assert_eq!(journal, ["before", "Committed"]);
}

#[test]
fn a_panic_in_after_completion_does_not_stop_the_others() {
    let (keys, journal) = panic_in_callback(|scope| scope.after_completion(|_| planned_panic()));
    assert_eq!(keys, ["k"]);
    assert_eq!(journal, ["before", "after", "Committed"]);
}

#[test]
fn a_second_panic_while_unwinding_does_not_abort() {
    let (keys, _) = panic_in_callback(|scope| {
        scope.after_completion(|_| std::panic::resume_unwind(Box::new("second")))?;
        planned_panic()
    });
    assert!(keys.is_empty());
}

#[test]
fn a_panic_in_a_rule_rolls_back() {
    let (db, table) = open();
    let definition = Definition::new(Required).no_rollback_for(|_| planned_panic());
    assert_planned_panic(|| {
        db.scope(definition, |_| {
            table.put("k", "")?;
            Err::<(), _>(AppError::Harmless)
        })
    });
    assert!(keys(&table).is_empty());
    assert_eq!(kind(within(&db, Mandatory, |_| Ok(()))), ErrorKind::IllegalState);
}
