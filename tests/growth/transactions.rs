//! How many slots a transaction visits, and how many tables warming up considers.

use pentimento::testing::{SimFileSystem, Work, measure};
use pentimento::{Durability, Transaction};

use crate::common::{Medium, Mode, Store};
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
