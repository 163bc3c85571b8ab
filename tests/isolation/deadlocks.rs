//! Deadlocks are found as they form, and exactly one member fails: the youngest.

use pentimento::ErrorKind::Deadlock;
use pentimento::LockMode::{Exclusive, Shared};

use crate::common::{Mode, for_each};

#[test]
fn the_youngest_member_fails_whoever_closes_the_cycle() {
    const KEYS: [&str; 3] = ["a", "b", "c"];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        for_each(Mode::ALL, "a=0 b=0 c=0", |s| {
            let ring = s.sessions::<3>();
            ring.iter().zip(KEYS).for_each(|(t, key)| t.put(key, "1").ok());
            let mut puts = order.map(|i| (i, ring[i].put(KEYS[(i + 1) % 3], "2")));
            puts.sort_by_key(|(i, _)| *i);
            let [oldest, middle, youngest] = puts.map(|(_, put)| put);
            youngest.fails(Deadlock);
            // The victim's locks have gone, though nobody has rolled it back.
            middle.ok();
            let oldest = oldest.waits();
            ring[1].rollback();
            oldest.ok();
            assert_eq!(s.db.stats().deadlocks(), 1);
        });
    }
}

#[test]
fn age_counts_from_begin_and_not_from_the_first_lock() {
    for_each(Mode::ALL, "", |s| {
        let [old, young] = s.sessions();
        young.put("a", "1").ok();
        old.put("b", "1").ok();
        let victim = young.put("b", "2").waits();
        old.put("a", "2").ok();
        victim.fails(Deadlock);
    });
}

#[test]
fn of_two_upgraders_exactly_one_fails() {
    for_each(Mode::ALL, "k=0", |s| {
        let [old, young] = s.sessions();
        old.get_for_share("k").ok();
        young.get_for_share("k").ok();
        let upgrade = old.put("k", "old").waits();
        young.put("k", "young").fails(Deadlock);
        upgrade.ok();
        old.commit().ok();
        assert_eq!(s.contents(), "k=old");
    });
}

#[test]
fn a_cycle_among_sharers_is_found_at_once_and_spares_younger_bystanders() {
    for_each(Mode::ALL, "a=0 b=0", |s| {
        let [old, young, sharer, queued] = s.sessions();
        sharer.get_for_share("a").ok();
        sharer.get_for_share("b").ok();
        old.get_for_share("a").ok();
        young.get_for_share("b").ok();
        young.put("c", "1").ok();
        let behind_the_victim = queued.put("c", "2").waits();
        let survivor = old.put("b", "1").waits();
        young.put("a", "1").fails(Deadlock);
        behind_the_victim.ok();
        let survivor = survivor.waits();
        sharer.commit().ok();
        survivor.ok();
    });
}

#[test]
fn a_cycle_through_a_place_in_the_queue_is_found() {
    for_each(Mode::ALL, "a=0 b=0", |s| {
        let [sharer, late_sharer, writer] = s.sessions();
        sharer.get_for_share("a").ok();
        late_sharer.put("b", "1").ok();
        let write = writer.put("a", "1").waits();
        let late_read = late_sharer.get_for_share("a").waits();
        let closing = sharer.put("b", "2");
        write.fails(Deadlock);
        late_read.ok();
        late_sharer.rollback();
        closing.ok();
    });
}

#[test]
fn one_request_that_closes_two_cycles_breaks_both() {
    for_each(Mode::ALL, "a=0 b=0 k=0", |s| {
        let [old, t1, t2] = s.sessions();
        old.put("a", "1").ok();
        old.put("b", "1").ok();
        t1.get_for_share("k").ok();
        t2.get_for_share("k").ok();
        let victims = [t1.put("a", "2").waits(), t2.put("b", "2").waits()];
        old.put("k", "1").ok();
        drop(victims.map(|put| put.fails(Deadlock)));
    });
}

#[test]
fn a_cycle_through_range_locks_is_found() {
    for_each(Mode::ALL, "", |s| {
        let [old, young] = s.sessions();
        old.lock_range("a".."c", Shared).ok();
        young.put("y", "1").ok();
        let victim = young.put("b", "1").waits();
        old.lock_range("x".."z", Exclusive).ok();
        victim.fails(Deadlock);
    });
}

#[test]
fn the_message_shows_the_cycle_and_the_cure() {
    for_each(&[Mode::Locks], "", |s| {
        let [old, young] = s.sessions();
        old.put("apple", "1").ok();
        young.put("pear\n", "1").ok();
        let survivor = old.put("pear\n", "2").waits();
        let message = young.put("apple", "2").fails(Deadlock).to_string();
        survivor.ok();
        let ids = [old.id.to_string(), young.id.to_string()];
        for part in [&ids[0], &ids[1], "stock", "apple", "pear\\n", "retry"] {
            assert!(message.to_lowercase().contains(&part.to_lowercase()), "{part}: {message}");
        }
    });
}
