//! The access rules that are checked at run time. The compiler checks the others.

use std::sync::Arc;

use pentimento_base::TableId;
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{Attempt, LockerId, Request};

use super::*;

fn new_table(locks: &LockTable) -> Arc<Table> {
    Table::new(
        TableId(1),
        TableId(1),
        "table",
        locks.database(),
        Residency::Resident,
        Default::default(),
    )
}

/// Runs `test` as a transaction that has locked one key in `mode`.
fn with_locked_row(mode: LockMode, test: impl FnOnce(&Participant, &mut LockedRows, &Arc<Table>)) {
    let locks = LockTable::new();
    let (table, (_, mutex)) = (new_table(&locks), locks.add_locker(|rows| rows));
    let mut locked = mutex.try_lock(Pinning::OnDemand).unwrap();
    let (participant, rows) = locked.split();
    assert_eq!(
        rows.try_lock_or_add(&TableKey { table: &table, key: b"k" }, mode, &participant.pin()),
        Attempt::Granted
    );
    test(participant, rows, &table);
}

#[test]
fn a_guard_keeps_its_pin_whatever_the_other_guards_do() {
    with_locked_row(LockMode::Exclusive, |participant, rows, _| {
        let (mut first, second) = (participant.pin(), participant.pin());
        let chain = rows.current_chain(&second);
        chain.push(Stamp::Committed(Default::default()), Some(b"v"));
        chain.pop();
        first.unpinned(|| participant.free_retired());
        drop(first);
        participant.free_retired();
        assert!(participant.has_retired());
        drop(second);
        participant.free_retired();
        assert!(!participant.has_retired());
    });
}

#[test]
#[should_panic = "the guard is of another database"]
fn a_guard_opens_no_table_of_another_database() {
    with_locked_row(LockMode::Shared, |participant, _, _| {
        new_table(&LockTable::new()).rows.find(b"k", &participant.pin());
    });
}

#[test]
#[should_panic = "locked exclusively"]
fn a_shared_lock_gives_no_chain() {
    with_locked_row(LockMode::Shared, |participant, rows, _| {
        rows.current_chain(&participant.pin());
    });
}

#[test]
#[should_panic = "a write needs its lock"]
fn a_row_in_the_undo_log_cannot_be_unlocked() {
    with_locked_row(LockMode::Exclusive, |participant, rows, _| {
        rows.log_write();
        rows.release_to(Default::default(), &participant.pin());
    });
}

#[test]
fn a_locked_row_cannot_be_latched() {
    with_locked_row(LockMode::Shared, |participant, _, table| {
        assert!(table.rows.entry(b"k", &participant.pin()).unwrap().try_latch().is_none());
    });
}

fn request(mode: LockMode, suspended: Vec<LockerId>) -> Request {
    Request { suspended, ..Request::new(mode) }
}

#[test]
fn waiting_for_a_row_that_is_held_already_leaves_no_claim_behind() {
    for mode in [LockMode::Shared, LockMode::Exclusive] {
        with_locked_row(mode, |participant, rows, table| {
            let (row, mut guard) = (TableKey { table, key: b"k" }, participant.pin());
            assert!(rows.wait_for(&row, request(LockMode::Shared, vec![]), &mut guard).unwrap());
            rows.release_to(Default::default(), &guard);
            assert!(table.rows.entry(b"k", &guard).unwrap().try_latch().is_some());
        });
    }
}

#[test]
fn a_request_that_panics_in_its_queue_leaves_it() {
    let locks = LockTable::new();
    let (table, [holder, waiter]) =
        (new_table(&locks), [(); 2].map(|()| locks.add_locker(|it| it).1));
    let [mut holder, mut waiter] =
        [&holder, &waiter].map(|it| it.try_lock(Pinning::OnDemand).unwrap());
    let (row, (participant, rows)) = (TableKey { table: &table, key: b"k" }, holder.split());
    assert_eq!(rows.try_lock_or_add(&row, LockMode::Shared, &participant.pin()), Attempt::Granted);
    let (participant, rows) = waiter.split();
    let unknown_locker = request(LockMode::Exclusive, vec![LockerId(999)]);
    let wait = || rows.wait_for(&row, unknown_locker, &mut participant.pin());
    assert!(pentimento_base::foreign::contain_panic(wait).is_none());
    assert!(locks.waiting().is_empty());
}

#[test]
#[should_panic = "keys are limited"]
fn a_record_takes_no_key_whose_length_it_cannot_hold() {
    with_locked_row(LockMode::Shared, |participant, _, table| {
        table.rows.entry_or_add(&vec![0; 32 << 20], &participant.pin());
    });
}

#[test]
fn a_queued_request_keeps_its_table_alive_though_its_locker_is_dropped() {
    let locks = LockTable::new();
    let (table, lockers) = (new_table(&locks), [(); 2].map(|()| locks.add_locker(|it| it).1));
    {
        let [mut holder, mut waiter] =
            lockers.each_ref().map(|it| it.try_lock(Pinning::OnDemand).unwrap());
        let (row, (participant, rows)) = (TableKey { table: &table, key: b"k" }, holder.split());
        let attempt = rows.try_lock_or_add(&row, LockMode::Shared, &participant.pin());
        assert_eq!(attempt, Attempt::Granted);
        let (participant, rows) = waiter.split();
        let as_task = Request { task: Some(Arc::default()), ..Request::new(LockMode::Exclusive) };
        assert!(rows.wait_for(&row, as_task, &mut participant.pin()).is_err());
    }
    drop(lockers);
    assert_eq!(Arc::strong_count(&table), 2);
    assert_eq!(locks.waiting().len(), 1);
}
