//! How many slots, versions and entries of the history a transaction visits, and how many tables warming up considers.

use pentimento::ErrorKind::SerializationFailure;
use pentimento::testing::{SimFileSystem, Work, measure};
use pentimento::{Durability, Transaction};

use crate::common::{Medium, Mode, Store, fails};
use crate::key;

const READERS: usize = 5000;
const COMMITS: u32 = 1000;

fn store(mode: Mode) -> Store {
    Store::with(mode, Medium::Roomy, |it| {
        it.durability(Durability::Buffered).memory_budget(8 << 20)
    })
}

fn readers(s: &Store) -> Vec<Transaction> {
    (0..READERS).map(|_| s.db.begin_with(s.mode.options().read_only()).unwrap()).collect()
}

/// The slots that each of two overlapping commits visits.
fn slots_per_commit(s: &Store) -> usize {
    let commit_two = |row: u32| {
        let both = [0, 1].map(|it| (s.impatient(), key(2 * row + it)));
        both.iter().for_each(|(tx, key)| tx.put(&s.table, key, [0; 500]).unwrap());
        both.into_iter().for_each(|(tx, _)| tx.commit().unwrap());
    };
    measure(Work::Slots, || (0..COMMITS).for_each(commit_two)) / (2 * COMMITS as usize)
}

#[test]
fn beginning_and_committing_visit_few_slots_beside_many_transactions_and_after_them() {
    for &mode in Mode::SERIALIZABLE {
        let (s, mut open) = (store(mode), Vec::new());
        let alone = slots_per_commit(&s);
        assert!(measure(Work::Slots, || open = readers(&s)) <= 100 * READERS);
        assert!(slots_per_commit(&s) <= 120);
        drop(open);
        s.db.collect_garbage();
        let after = slots_per_commit(&s);
        // A search for a free slot sometimes passes the parked ones among the first 64.
        assert!(after <= alone + 12, "{after} slots, where it was {alone}");
    }
}

#[test]
fn collecting_the_garbage_of_many_transactions_visits_each_slot_a_few_times() {
    let s = store(Mode::Locks);
    for _ in 0..2 {
        let open: Vec<_> = (0..READERS).map(|_| s.impatient()).collect();
        open.iter().zip(0..).for_each(|(tx, row)| tx.put(&s.table, key(row), "").unwrap());
        open.into_iter().for_each(|tx| tx.commit().unwrap());
    }
    let visited = measure(Work::Slots, || s.db.collect_garbage());
    assert!(visited <= 100 * READERS, "{visited} slots");
    assert_eq!(s.db.stats().versions(), READERS as u64);
}

#[test]
fn warming_up_considers_each_table_a_few_times() {
    const TABLES: usize = 500;
    let fs = SimFileSystem::new(0);
    let open = || Medium::Roomy.open(Mode::Locks, &fs, |it| it.durability(Durability::Buffered));
    let db = open();
    (0..TABLES).for_each(|it| db.table(&it.to_string()).unwrap().put("k", "v").unwrap());
    db.close().unwrap();
    let db = open();
    assert!(measure(Work::Tables, || db.warm_up().unwrap()) <= 4 * TABLES);
    assert_eq!(db.stats().records(), TABLES as u64);
}

#[test]
fn a_commit_passes_most_of_a_long_history_and_still_finds_its_conflict() {
    const WRITERS: u32 = 4000;
    let s = Store::new(Mode::Detector, Medium::Memory);
    let begin = |read: u32, written: u32| {
        let tx = s.impatient();
        tx.range(&s.table, key(read)..key(read + 1)).try_count().unwrap();
        tx.get(&s.table, "early").and_then(|_| tx.put(&s.table, key(written), "")).unwrap();
        tx
    };
    let open: Vec<_> = (0..WRITERS).map(|row| begin(row, row)).collect();
    // Each of these reads what one of the others writes, or else writes what one of them reads.
    let is_far_back = [0, 31, 32, 1023, 1024, 2500];
    let readers = is_far_back.map(|row| begin(row, WRITERS + row));
    let extra_reads = open.iter().zip(0..).filter(|(_, row)| is_far_back.contains(row));
    extra_reads.for_each(|(tx, row)| drop(tx.get(&s.table, key(2 * WRITERS + row)).unwrap()));
    let writers = is_far_back.map(|row| begin(3 * WRITERS, 2 * WRITERS + row));
    // This gives them all an out-edge, so that each is compared with the others' reads too.
    s.table.put("early", "").unwrap();
    let compared = measure(Work::Edges, || open.into_iter().for_each(|tx| tx.commit().unwrap()));
    assert!(compared <= 200 * WRITERS as usize, "{compared} entries");
    readers
        .into_iter()
        .chain(writers)
        .for_each(|tx| drop(fails(tx.commit(), SerializationFailure)));
}

#[test]
fn a_reader_passes_few_versions_however_many_savepoints_were_released() {
    let s = store(Mode::Snapshot);
    let (tx, reader) = (s.impatient(), s.impatient());
    tx.put(&s.table, "hot", "first").unwrap();
    let outer = tx.savepoint().unwrap();
    for round in 0..1000 {
        let savepoint = tx.savepoint().unwrap();
        tx.put(&s.table, "hot", key(round)).unwrap();
        if round % 7 == 1 {
            tx.rollback_to(&savepoint).unwrap();
            assert_eq!(tx.get(&s.table, "hot").unwrap().unwrap()[..], key(round - 1));
        }
        tx.release(savepoint).unwrap();
    }
    // Three versions are left, and a read that finds none of them looks twice.
    assert!(measure(Work::Rows, || assert_eq!(reader.get(&s.table, "hot").unwrap(), None)) <= 6);
    tx.rollback_to(&outer).and_then(|()| tx.commit()).unwrap();
    assert_eq!(s.contents(), "hot=first");
}
