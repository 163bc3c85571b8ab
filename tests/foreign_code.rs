//! The user's code, at its worst, wherever the engine calls it: subscribers that call back in and
//! panic, and panics whose payloads panic again.
//!
//! Background threads see only the global subscriber, so these tests have a process to themselves.

#[path = "common/basics.rs"]
#[doc(hidden)]
pub mod basics;

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use basics::{PATIENCE, eventually, fails};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, Durability, ErrorKind, Propagation, Result, Table, TxOptions};
use tracing::{Event, Metadata, Subscriber, field, span};

struct OnEvent<F>(F);

impl<F: Fn(String) + Send + Sync + 'static> Subscriber for OnEvent<F> {
    fn event(&self, event: &Event) {
        event.record(&mut |field: &field::Field, value: &dyn Debug| {
            if field.name() == "message" {
                self.0(format!("{value:?}"));
            }
        });
    }
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }
    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// A panic's payload, which panics again when it is dropped.
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        resume_unwind(Box::new("again"));
    }
}

fn explode() -> ! {
    resume_unwind(Box::new(Bomb))
}

fn without_hanging(work: impl FnOnce() + Send + 'static) {
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || done.send(catch_unwind(AssertUnwindSafe(work)).is_ok()));
    assert_eq!(outcome.recv_timeout(2 * PATIENCE), Ok(true), "it hung or panicked");
}

fn deadlock(db: &Db, table: &Table) {
    let (first, second) = (db.begin().unwrap(), db.begin().unwrap());
    first.put(table, "a", "first").and_then(|()| second.put(table, "b", "second")).unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| first.put(table, "b", "first"));
        eventually("the first waits", || !db.lock_waits().is_empty());
        fails(second.put(table, "a", "second"), ErrorKind::Deadlock);
        waiting.join().unwrap().unwrap();
    });
    let rival = db.begin_with(TxOptions::new().lock_timeout(Duration::ZERO)).unwrap();
    fails(rival.get(table, "b"), ErrorKind::LockTimeout);
}

#[test]
fn at_every_event_a_subscriber_may_use_the_database_and_then_panic() {
    let fs = SimFileSystem::new(0);
    let builder = Db::builder().file_system(fs.shared()).memory_budget(512 << 10);
    let db = builder.durability(Durability::Buffered).open("/db").unwrap();
    let (table, seen) = (db.table("t").unwrap(), Arc::new(Mutex::new(BTreeSet::new())));
    let (watched, noted) = (db.clone(), seen.clone());
    let subscriber = OnEvent(move |message: String| {
        noted.lock().unwrap().insert(message.clone());
        drop((watched.stats(), watched.lock_waits(), watched.table_names()));
        watched.collect_garbage();
        // A scope's events come from inside it, where its transaction may have any locks.
        if !message.contains("scope") {
            let _ = watched.table("events").and_then(|events| events.put(&message, ""));
            let _ = watched.checkpoint();
        }
        explode()
    });
    tracing::subscriber::set_global_default(subscriber).unwrap();

    without_hanging(move || {
        deadlock(&db, &table);
        let failed = db.scope(Propagation::Required, |_| {
            let _ = db.scope(Propagation::Required, |_| table.insert([0; 1 << 16], ""));
            table.put("half done", "")
        });
        fails(failed, ErrorKind::UnexpectedRollback);
        db.backup("/copy").unwrap();
        let mut rows = 0u32..;
        eventually("every kind of event has come", || {
            rows.by_ref().take(20).for_each(|n| table.put(n.to_be_bytes(), [7; 40_000]).unwrap());
            let seen = seen.lock().unwrap();
            let kinds = ["deadlock", "stalled", "checkpoint", "compaction", "evicting", "backup"];
            kinds.iter().all(|kind| seen.iter().any(|message| message.contains(kind)))
        });
        assert_eq!(table.iter().try_count().unwrap(), u64::from(rows.start));
        db.close().unwrap();
    });
}

#[test]
fn opening_tells_a_subscriber_of_a_torn_tail() {
    let (fs, seen) = (SimFileSystem::new(0), Arc::new(Mutex::new(Vec::new())));
    let open = |fs: &SimFileSystem| Db::builder().file_system(fs.shared()).manual_maintenance();
    let noted = seen.clone();
    let subscriber = OnEvent(move |message| noted.lock().unwrap().push(message));
    tracing::subscriber::with_default(subscriber, || {
        let db = open(&fs).durability(Durability::Buffered).open("/db").unwrap();
        db.table("t").unwrap().put("k", [1; 100]).unwrap();
        let (killed, segment) = (fs.copy(), "/db/segment-00000001.log");
        let bytes = killed.read_file(segment).unwrap();
        killed.write_file(segment, &bytes[..bytes.len() - 37]);
        open(&killed).open("/db").unwrap();
    });
    let seen = seen.lock().unwrap();
    assert_eq!(
        seen.iter().filter(|it| it.contains("a torn tail of 100 bytes")).count(),
        1,
        "{seen:?}"
    );
}

#[test]
fn a_predicate_whose_panic_panics_again_counts_as_a_match_and_harms_nobody() {
    let db = Db::builder().lock_timeout(Duration::ZERO).in_memory();
    let (table, reader, writer) =
        (db.table("t").unwrap(), db.begin().unwrap(), db.begin().unwrap());
    assert_eq!(reader.range_where(&table, .., |_, _| explode()).try_count().unwrap(), 0);
    fails(writer.put(&table, "k", "v"), ErrorKind::LockTimeout);
    reader.rollback();
    writer.put(&table, "other", "v").and_then(|()| writer.commit()).unwrap();
    assert_eq!(table.iter().try_count().unwrap(), 1);
}

#[test]
fn callbacks_whose_panics_panic_again_do_not_abort_a_scope_that_is_unwinding() {
    let db = Db::in_memory();
    let body = |scope: &pentimento::Scope| -> Result<()> {
        (0..2).try_for_each(|_| scope.after_completion(|_| explode()))?;
        resume_unwind(Box::new("the body"))
    };
    let panic =
        catch_unwind(AssertUnwindSafe(|| db.scope(Propagation::Required, body))).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"the body"));
}

#[test]
fn a_subscriber_does_not_join_a_transaction_that_its_scope_is_ending() {
    // With no background thread, each transaction evicts for itself as it ends.
    let builder = Db::builder().file_system(SimFileSystem::new(0).shared()).manual_maintenance();
    let db = builder.memory_budget(512 << 10).open("/db").unwrap();
    let (table, log) = (db.table("t").unwrap(), db.table("log").unwrap());
    let (sender, outcomes) = mpsc::channel();
    let subscriber = OnEvent(move |message: String| {
        if message.contains("evicting") {
            sender.send(log.put(&message, "").map_err(|error| error.kind())).unwrap();
        }
    });
    tracing::subscriber::with_default(subscriber, || {
        for row in 0..100u32 {
            let put = |_: &_| table.put(row.to_be_bytes(), [7; 40_000]);
            db.test_transaction(put).and_then(|()| db.transaction(put)).unwrap();
        }
    });
    let outcomes = Vec::from_iter(outcomes.try_iter());
    assert!(!outcomes.is_empty() && outcomes.iter().all(|outcome| outcome.is_ok()), "{outcomes:?}");
}
