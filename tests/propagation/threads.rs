//! A scope belongs to one thread and one database.

use std::cell::RefCell;
use std::thread;

use pentimento::Propagation::{self, *};
use pentimento::{Db, Result, Table, transactional};

use crate::fixture::{AppError, in_transaction, keys, open, within};

#[test]
fn scopes_of_two_databases_do_not_disturb_each_other() {
    let ((first, firsts), (second, seconds)) = (open(), open());
    let result = first.scope(Required, |_| {
        within(&second, Never, |_| seconds.put("alone", ""))?;
        within(&second, Required, |scope| {
            assert!(scope.is_new_transaction());
            within(&second, NotSupported, |_| firsts.put("under not supported", ""))?;
            within(&first, Mandatory, |_| firsts.put("joined", ""))?;
            within(&first, RequiresNew, |_| within(&second, Mandatory, |_| seconds.put("own", "")))
        })?;
        Err::<(), _>(AppError::Fatal)
    });
    assert_eq!(result, Err(AppError::Fatal));
    assert!(keys(&firsts).is_empty());
    assert_eq!(keys(&seconds), ["alone", "own"]);
}

#[test]
fn clones_share_a_scope_but_other_threads_and_manual_transactions_do_not() -> Result<()> {
    let (db, table) = open();
    db.test_transaction(|_| {
        db.clone().table("t")?.put("clone", "")?;
        thread::scope(|threads| threads.spawn(|| table.put("thread", "")).join().unwrap())?;
        let manual = db.begin()?;
        manual.put(&table, "manual", "")?;
        manual.commit()
    })?;
    assert_eq!(keys(&table), ["manual", "thread"]);
    Ok(())
}

const DEPTH: usize = 1_000;
const CYCLE: [Propagation; 6] = [Required, Nested, Mandatory, RequiresNew, Supports, NotSupported];

fn descend(db: &Db, table: &Table, cycle: &[Propagation], depth: usize) -> Result<()> {
    if depth == DEPTH {
        return Ok(());
    }
    db.scope(cycle[depth % cycle.len()], |_| {
        table.put(depth.to_be_bytes(), "")?;
        descend(db, table, cycle, depth + 1)
    })
}

#[transactional(propagation = Nested, retry)]
fn descend_annotated(db: &Db, table: &Table, depth: usize) -> Result<()> {
    table.put(depth.to_be_bytes(), "")?;
    if depth + 1 == DEPTH { Ok(()) } else { descend_annotated(db, table, depth + 1) }
}

#[test]
fn a_thousand_scopes_nest_on_a_default_stack() {
    let descents: [fn(&Db, &Table) -> Result<()>; 5] = [
        |db, table| descend(db, table, &[Required], 0),
        |db, table| descend(db, table, &[Nested], 0),
        |db, table| descend(db, table, &[RequiresNew], 0),
        |db, table| descend(db, table, &CYCLE, 0),
        |db, table| descend_annotated(db, table, 0),
    ];
    for descent in descents {
        let run = move || {
            let (db, table) = open();
            descent(&db, &table).unwrap();
            (table.iter().count(), in_transaction(&db))
        };
        let thread = thread::Builder::new().stack_size(2 << 20).spawn(run).unwrap();
        assert_eq!(thread.join().unwrap(), (DEPTH, false));
    }
}

#[test]
fn scopes_work_while_a_threads_locals_are_destroyed() {
    struct Farewell(Db, Table, &'static str);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let Self(db, table, key) = self;
            within(db, Required, |_| within(db, RequiresNew, |_| table.put(&key, ""))).unwrap();
        }
    }
    thread_local! {
        static EARLY: RefCell<Option<Farewell>> = const { RefCell::new(None) };
        static LATE: RefCell<Option<Farewell>> = const { RefCell::new(None) };
    }
    let (db, table) = open();
    let [early, during, late] = ["a", "b", "c"].map(|key| Farewell(db.clone(), table.clone(), key));
    // One local is registered before ours and one after, so either order of destruction is met.
    let thread = thread::spawn(|| {
        EARLY.set(Some(early));
        drop(during);
        LATE.set(Some(late));
    });
    thread.join().unwrap();
    assert_eq!(keys(&table), ["a", "b", "c"]);
}
