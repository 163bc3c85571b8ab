//! Row locks: what takes them, and the order in which waiters are served.

use pentimento::ErrorKind::{DuplicateKey, WriteConflict};
use pentimento::TxId;

use crate::attempt::is_locked;
use crate::common::{Mode, Session, Store, for_each};

fn blockers_of(store: &Store, waiter: &Session) -> Vec<TxId> {
    let waits = store.db.lock_waits();
    waits.iter().find(|wait| wait.waiter() == waiter.id).expect("a wait").blockers().to_vec()
}

#[test]
fn a_write_blocks_writers_of_every_level_until_it_ends() {
    for_each(Mode::ALL, "k=0", |s| {
        for level in Mode::ALL {
            let (holder, waiter) = (s.begin(), s.begin_with(level.options()));
            holder.put("k", "1").ok();
            let put = waiter.put("k", "2").waits();
            assert_eq!(blockers_of(s, &waiter), [holder.id]);
            holder.rollback();
            put.ok();
        }
    });
}

#[test]
fn deletes_and_locking_reads_lock_an_absent_key() {
    for_each(Mode::ALL, "", |s| {
        let holder = s.begin();
        assert!(!holder.delete("deleted").ok());
        assert_eq!(holder.get_for_update("exclusive").ok(), "-");
        assert_eq!(holder.get_for_share("shared").ok(), "-");
        s.db.collect_garbage();
        let [t1, t2, t3] = s.sessions();
        let waiters = [t1.delete("deleted"), t2.delete("exclusive"), t3.delete("shared")];
        let waiters = waiters.map(|delete| delete.waits());
        assert!(!is_locked(s, "neighbour"));
        holder.commit().ok();
        assert_eq!(waiters.map(|delete| delete.ok()), [false; 3]);
    });
}

#[test]
fn deletes_and_locking_reads_wait_for_an_uncommitted_insert() {
    for_each(Mode::ALL, "", |s| {
        let [holder, t1, t2, t3] = s.sessions();
        for key in ["a", "b", "c"] {
            holder.insert(key, "1").ok();
        }
        let delete = t1.delete("a").waits();
        let reads = [t2.get_for_update("b").waits(), t3.get_for_share("c").waits()];
        holder.commit().ok();
        if s.mode.keeps_snapshot() {
            delete.fails(WriteConflict);
            drop(reads.map(|read| read.fails(WriteConflict)));
        } else {
            assert!(delete.ok());
            assert_eq!(reads.map(|read| read.ok()), ["1", "1"]);
        }
    });
}

#[test]
fn any_change_newer_than_the_snapshot_conflicts_with_writes_and_locking_reads() {
    let histories: [(&str, &[&str]); 5] = [
        ("k=10", &["k=11"]),
        ("k=10", &["k=-"]),
        ("k=10", &["k=11", "k=10"]),
        ("", &["k=11"]),
        ("", &["k=11", "k=-"]),
    ];
    for (initial, changes) in histories {
        println!("{initial:?} then {changes:?}");
        for_each(Mode::SNAPSHOTS, initial, |s| {
            let [t1, t2, t3, t4, t5] = s.sessions();
            changes.iter().for_each(|change| s.write(change));
            s.db.collect_garbage();
            s.between_steps();
            s.db.merge_files().unwrap();
            t1.put("k", "12").fails(WriteConflict);
            t2.delete("k").fails(WriteConflict);
            t3.get_for_update("k").fails(WriteConflict);
            t4.get_for_share("k").fails(WriteConflict);
            let is_present = !s.contents().is_empty();
            t5.insert("k", "12").fails(if is_present { DuplicateKey } else { WriteConflict });
        });
    }
}

#[test]
fn a_waiter_sees_a_row_that_its_blocker_deleted_and_created_again() {
    for_each(&[Mode::ReadCommitted, Mode::RepeatableRead, Mode::Locks], "k=old", |s| {
        let [holder, waiter] = s.sessions();
        holder.delete("k").ok();
        let read = waiter.get_for_update("k").waits();
        holder.insert("k", "new").ok();
        holder.commit().ok();
        assert_eq!(read.ok(), "new");
    });
}

#[test]
fn an_insert_locks_before_it_reports_a_duplicate() {
    for_each(Mode::ALL, "a=1 b=1", |s| {
        let [holder, t1, t2] = s.sessions();
        holder.get_for_share("a").ok();
        holder.get_for_update("b").ok();
        let inserts = [t1.insert("a", "2").waits(), t2.insert("b", "2").waits()];
        holder.commit().ok();
        drop(inserts.map(|insert| insert.fails(DuplicateKey)));
    });
}

#[test]
fn a_refused_insert_and_a_delete_of_nothing_keep_their_locks_and_write_no_version() {
    for_each(Mode::ALL, "present=1", |s| {
        let (older, t) = (s.begin_with(Mode::Snapshot.options()), s.begin());
        t.insert("present", "2").fails(DuplicateKey);
        assert!(!t.delete("absent").ok());
        assert!(is_locked(s, "present") && is_locked(s, "absent"));
        t.commit().ok();
        assert_eq!(s.contents(), "present=1");
        // A version would have been newer than this snapshot.
        older.put("present", "3").ok();
        older.put("absent", "3").ok();
    });
}

#[test]
fn waiters_are_served_in_order_and_only_those_who_can_proceed() {
    for_each(Mode::ALL, "k=0", |s| {
        // They arrive youngest first, so that order of age would fail.
        let [last, writer2, reader2, reader1, writer1, holder] = s.sessions();
        holder.get_for_share("k").ok();
        let write1 = writer1.get_for_update("k").waits();
        let read1 = reader1.get_for_share("k").waits();
        let read2 = reader2.get_for_share("k").waits();
        let write2 = writer2.get_for_update("k").waits();
        let read3 = last.get_for_share("k").waits();

        holder.commit().ok();
        write1.ok();
        assert_eq!(s.db.lock_waits().len(), 4);
        writer1.commit().ok();
        read1.ok();
        read2.ok();
        reader1.commit().ok();
        assert_eq!(s.db.lock_waits().len(), 2);
        reader2.commit().ok();
        write2.ok();
        let read3 = read3.waits();
        writer2.commit().ok();
        read3.ok();
    });
}

#[test]
fn a_long_queue_of_writers_moves_one_place_at_each_release() {
    for_each(&[Mode::ReadCommitted, Mode::Locks], "k=0", |s| {
        let sessions = s.sessions::<24>();
        let puts: Vec<_> = sessions.iter().map(|t| t.put("k", "1")).collect();
        for (served, (t, put)) in sessions.iter().zip(puts).enumerate() {
            put.ok();
            assert_eq!(s.db.lock_waits().len(), sessions.len() - served - 1);
            t.commit().ok();
        }
    });
}

#[test]
fn an_upgrade_waits_for_the_other_sharers_only_and_goes_ahead_of_the_queue() {
    for_each(Mode::ALL, "k=0", |s| {
        let [upgrader, sharer, writer] = s.sessions();
        upgrader.get_for_share("k").ok();
        sharer.get_for_share("k").ok();
        let write = writer.put("k", "2").waits();
        let upgrade = upgrader.put("k", "1").waits();
        assert_eq!(blockers_of(s, &upgrader), [sharer.id]);
        sharer.commit().ok();
        upgrade.ok();
        let write = write.waits();
        upgrader.rollback();
        write.ok();
    });
}

#[test]
fn a_sole_sharer_reads_again_and_upgrades_past_a_waiting_writer() {
    for_each(Mode::ALL, "k=0", |s| {
        let [sharer, writer] = s.sessions();
        sharer.get_for_share("k").ok();
        let write = writer.put("k", "2").waits();
        assert_eq!(sharer.get_for_share("k").ok(), "0");
        sharer.put("k", "1").ok();
        sharer.rollback();
        write.ok();
    });
}

#[test]
fn lock_waits_names_every_sharer_and_forgets_a_request_before_its_release_returns() {
    for_each(Mode::ALL, "k=0", |s| {
        let sharers = [s.impatient(), s.impatient()];
        sharers.iter().for_each(|tx| drop(tx.get_for_share(&s.table, "k").unwrap()));
        let writer = s.begin();
        let write = writer.put("k", "1").waits();
        let blockers = blockers_of(s, &writer);
        assert!(blockers.len() == 2 && sharers.iter().all(|tx| blockers.contains(&tx.id())));
        let [first, second] = sharers;
        first.commit().unwrap();
        assert_eq!(blockers_of(s, &writer), [second.id()]);
        drop(second);
        assert!(s.db.lock_waits().is_empty());
        write.ok();
    });
}
