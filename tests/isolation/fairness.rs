//! A writer that waits for predicate locks, and the predicate scans that come after it.

use crate::common::{Call, Mode, Session, for_each, rows};

fn find(session: &Session, value: &'static str) -> Call<String> {
    session
        .run(move |w| rows(w.tx().range_where(&w.table, .., move |_, it| it == value.as_bytes())))
}

#[test]
fn a_new_predicate_scan_queues_behind_a_waiting_write_only_if_that_matches() {
    for initial in ["z=old", "k=old z=old"] {
        for_each(&[Mode::Locks], initial, |s| {
            let [first, writer, second, unrelated] = s.sessions();
            assert_eq!(find(&first, "new").ok(), "");
            let put = writer.put("k", "new").waits();
            let late = find(&second, "new").waits();
            assert_eq!(find(&unrelated, "other").ok(), "");
            // The writer waits for this transaction, which must not queue behind it.
            assert_eq!(find(&first, "new").ok(), "");
            first.commit().ok();
            put.ok();
            let late = late.waits();
            writer.commit().ok();
            assert_eq!(late.ok(), "k=new");
        });
    }
}

#[test]
fn a_cycle_through_a_predicate_that_only_a_request_ahead_has_matched_is_found() {
    for_each(&[Mode::Locks], "a=0", |s| {
        let [reader, sharer, writer, scanner] = s.sessions();
        reader.put("a", "mine").ok();
        scanner.run(|w| rows(w.tx().range_where(&w.table, "j".., |_, it| it == b"new"))).ok();
        let put = writer.put("k", "new").waits();
        let (shared, read) = (sharer.get("k").waits(), reader.get("k").waits());
        scanner.get("a").fails(pentimento::ErrorKind::Deadlock);
        put.ok();
        writer.commit().ok();
        assert_eq!([shared.ok(), read.ok()], ["new", "new"]);
    });
}

#[test]
fn a_cycle_through_a_shared_lock_is_found_among_many_waiters() {
    for_each(&[Mode::Locks], "a=0 b=0 c=0", |s| {
        let (holder, crowd) = (s.begin(), s.sessions::<20>());
        holder.put("c", "held").ok();
        let reads = crowd.each_ref().map(|it| it.get("c").waits());
        let [older, younger] = s.sessions();
        assert_eq!([older.get("a").ok(), younger.get("b").ok()], ["0", "0"]);
        let put = older.put("b", "1").waits();
        younger.put("a", "1").fails(pentimento::ErrorKind::Deadlock);
        put.ok();
        holder.rollback();
        reads.into_iter().for_each(|read| assert_eq!(read.ok(), "0"));
    });
}
