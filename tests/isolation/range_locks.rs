//! `lock_range`, which works alike at every level.

use std::ops::Bound::{Excluded, Included};

use pentimento::ErrorKind::LockTimeout;
use pentimento::LockMode::{Exclusive, Shared};

use crate::attempt::is_locked;
use crate::common::{Mode, fails, for_each};

#[test]
fn a_range_lock_covers_exactly_its_range() {
    for_each(Mode::ALL, "a=0 d=0 z=0", |s| {
        for mode in [Shared, Exclusive] {
            for (range, expected) in [
                ((Included("c"), Excluded("f")), "c c\0 d e"),
                ((Excluded("c"), Included("f")), "c\0 d e f"),
                ((Included("f"), Included("c")), ""),
            ] {
                let tx = s.impatient();
                tx.lock_range(&s.table, range, mode).unwrap();
                let keys = "a b c c\0 d e f f\0 z".split(' ').filter(|key| is_locked(s, key));
                assert_eq!(keys.collect::<Vec<_>>().join(" "), expected);
            }
        }
    });
}

#[test]
fn only_shared_locks_overlap() {
    for_each(Mode::ALL, "d=0", |s| {
        for (held, asked) in [(Shared, Shared), (Shared, Exclusive), (Exclusive, Shared)] {
            let holder = s.impatient();
            holder.lock_range(&s.table, "c".."f", held).unwrap();
            let lock_row = |key| match asked {
                Shared => s.impatient().get_for_share(&s.table, key).map(drop),
                _ => s.impatient().get_for_update(&s.table, key).map(drop),
            };
            let overlap = s.impatient().lock_range(&s.table, "e".."h", asked);
            for result in [overlap, lock_row("d"), lock_row("e")] {
                let expected = (held != asked).then_some(LockTimeout);
                assert_eq!(result.err().map(|error| error.kind()), expected, "{held:?} {asked:?}");
            }
            s.impatient().lock_range(&s.table, "f".."h", Exclusive).unwrap();
        }
    });
}

#[test]
fn a_range_lock_waits_for_the_row_locks_inside_it() {
    for_each(Mode::ALL, "b=0 c=0", |s| {
        let [writer, absent_locker, sharer, t] = s.sessions();
        writer.put("b", "1").ok();
        absent_locker.get_for_update("bb").ok();
        sharer.get_for_share("c").ok();
        let shared = t.lock_range("a".."z", Shared).waits();
        writer.rollback();
        let shared = shared.waits();
        absent_locker.rollback();
        shared.ok();
        let exclusive = t.lock_range("a".."z", Exclusive).waits();
        sharer.rollback();
        exclusive.ok();
    });
}

#[test]
fn an_exclusive_range_blocks_the_reads_that_lock_and_no_others() {
    for_each(Mode::ALL, "b=0", |s| {
        let [holder, getter, scanner] = s.sessions();
        holder.lock_range("a".."z", Exclusive).ok();
        let mut reads = [getter.get("b"), scanner.scan("a".."c")];
        if s.mode.locks_reads() {
            reads = reads.map(|read| read.waits());
            holder.put("b", "1").ok();
            holder.rollback();
        }
        assert_eq!(reads.map(|read| read.ok()), ["0", "b=0"]);
    });
}

#[test]
fn the_holder_of_a_range_writes_in_it_ahead_of_those_who_wait_for_it() {
    for mode in [Shared, Exclusive] {
        for_each(Mode::ALL, "b=0", |s| {
            let [t1, t2, holder] = s.sessions();
            holder.lock_range("a".."z", mode).ok();
            let waiters = [t1.put("b", "1").waits(), t2.put("c", "1").waits()];
            holder.put("b", "2").ok();
            holder.put("c", "2").ok();
            holder.rollback();
            waiters.into_iter().for_each(|put| put.ok());
        });
    }
}

#[test]
fn a_range_lock_that_timed_out_blocks_nobody() {
    for_each(Mode::ALL, "", |s| {
        let (writer, tx) = (s.impatient(), s.impatient());
        writer.put(&s.table, "m", "1").unwrap();
        fails(tx.lock_range(&s.table, .., Exclusive), LockTimeout);
        assert!(!is_locked(s, "a") && !is_locked(s, "z"));
    });
}
