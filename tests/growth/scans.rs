//! How many rows a scan visits, and how often it grows its lock.

use pentimento::testing::{Work, measure};
use pentimento::{Transaction, TxOptions};

use crate::common::{Medium, Mode, Store};
use crate::{key, set};

const ROWS: u32 = 6000;
/// A seek, a few batches, and a share of the search that records a run.
const ROWS_PER_SEEK: usize = 400;

/// Where the rows and their tombstones are.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Memory,
    TombstonesInMemory,
    Files,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    place: Place,
    is_backward: bool,
    has_predicate: bool,
}

impl Shape {
    /// The number of the row that is this far from the scan's end of the table.
    fn row(self, distance: u32) -> u32 {
        if self.is_backward { ROWS - 1 - distance } else { distance }
    }

    #[track_caller]
    fn assert_first(self, s: &Store, tx: &Transaction, row: u32) {
        let mut scan = match self.has_predicate {
            true => tx.range_where(&s.table, .., |_, _| true),
            false => tx.iter(&s.table),
        };
        let first = if self.is_backward { scan.next_back() } else { scan.next() };
        assert_eq!(first.unwrap().unwrap().0[..], key(row));
    }

    fn pop(self, s: &Store, tx: &Transaction, distance: u32) {
        self.assert_first(s, tx, self.row(distance));
        assert!(tx.delete(&s.table, key(self.row(distance))).unwrap());
    }

    fn settle(self, s: &Store) {
        if self.place == Place::Files {
            s.db.evict_all().unwrap();
        }
    }
}

/// Runs `test` on a full table, under a forgotten reader that keeps every tombstone.
fn for_each_shape(modes: &[Mode], test: impl Fn(&Store, Shape)) {
    for (&mode, place) in modes.iter().flat_map(|mode| {
        [Place::Memory, Place::TombstonesInMemory, Place::Files].map(|place| (mode, place))
    }) {
        for (is_backward, has_predicate) in [(false, false), (true, false), (false, true)] {
            let shape = Shape { place, is_backward, has_predicate };
            println!("{mode:?}, {shape:?}");
            let medium = if place == Place::Memory { Medium::Memory } else { Medium::Roomy };
            let s = Store::with(mode, medium, |it| {
                it.long_run_rows(32).durability(pentimento::Durability::Buffered)
            });
            set(&s.db, &s.table, 0..ROWS, Some(b"job"));
            s.db.evict_all().unwrap();
            let forgotten = s.db.begin_with(Mode::Snapshot.options().read_only()).unwrap();
            test(&s, shape);
            assert_eq!(forgotten.iter(&s.table).try_count().unwrap(), u64::from(ROWS));
        }
    }
}

#[track_caller]
fn assert_about_a_seek_each(calls: std::ops::Range<u32>, call: impl FnMut(u32)) {
    let each = measure(Work::Rows, || calls.clone().for_each(call)) / calls.len();
    assert!(each <= ROWS_PER_SEEK, "each visited {each} rows");
}

#[test]
fn the_first_row_after_a_purge_costs_a_seek_once_a_scan_has_passed_it() {
    for_each_shape(Mode::ALL, |s, shape| {
        let purged = if shape.is_backward { 500..ROWS } else { 0..ROWS - 500 };
        set(&s.db, &s.table, purged, None);
        shape.settle(s);
        let find = |_| shape.assert_first(s, &s.impatient(), shape.row(ROWS - 500));
        find(0);
        assert_about_a_seek_each(0..5, find);
    });
}

#[test]
fn a_pop_costs_a_seek_however_many_came_before() {
    for_each_shape(&[Mode::RepeatableRead, Mode::Locks, Mode::Detector], |s, shape| {
        assert_about_a_seek_each(0..2000, |distance| {
            let tx = s.impatient();
            shape.pop(s, &tx, distance);
            tx.commit().unwrap();
            if distance % 500 == 499 {
                // Eviction visits rows too, which is no cost of the pop.
                measure(Work::Rows, || shape.settle(s));
            }
        });
    });
}

#[test]
fn a_pop_costs_a_seek_inside_one_transaction_though_savepoints_roll_back() {
    for_each_shape(&[Mode::ReadCommitted, Mode::Snapshot, Mode::Locks], |s, shape| {
        let tx = s.impatient();
        assert_about_a_seek_each(0..2000, |distance| {
            if distance % 10 == 0 {
                let savepoint = tx.savepoint().unwrap();
                shape.pop(s, &tx, distance);
                tx.rollback_to(&savepoint).unwrap();
            }
            shape.pop(s, &tx, distance);
        });
    });
}

#[test]
fn a_pop_costs_a_seek_though_urgent_jobs_are_put_among_the_dead() {
    for_each_shape(&[Mode::Locks], |s, shape| {
        set(&s.db, &s.table, 0..ROWS, None);
        shape.settle(s);
        assert!(s.table.iter().next().is_none());
        assert_about_a_seek_each(0..1000, |job| {
            let distance = job * 997 % ROWS;
            s.table.put(key(shape.row(distance)), "urgent").unwrap();
            let tx = s.impatient();
            shape.pop(s, &tx, distance);
            tx.commit().unwrap();
        });
    });
}

#[test]
fn an_old_snapshot_passes_newer_rows_in_a_seek() {
    for_each_shape(Mode::SNAPSHOTS, |s, shape| {
        let newer = if shape.is_backward { 500..ROWS } else { 0..ROWS - 500 };
        set(&s.db, &s.table, newer.clone(), None);
        let old = s.impatient();
        set(&s.db, &s.table, newer, Some(b"newer"));
        shape.settle(s);
        s.db.merge_files().unwrap();
        let find = |_| shape.assert_first(s, &old, shape.row(ROWS - 500));
        (0..2).for_each(find);
        assert_about_a_seek_each(0..5, find);
    });
}

#[test]
fn an_old_snapshot_passes_newer_rows_in_a_seek_though_more_keep_coming() {
    for_each_shape(Mode::SNAPSHOTS, |s, shape| {
        let newer = if shape.is_backward { 500..ROWS } else { 0..ROWS - 500 };
        set(&s.db, &s.table, newer, None);
        let (old, mut visited) = (s.impatient(), 0);
        for distance in (0..ROWS - 500).step_by(100).rev() {
            let first = shape.row(distance).min(shape.row(distance + 99));
            set(&s.db, &s.table, first..first + 100, Some(b"newer"));
            shape.settle(s);
            if distance % 1000 == 0 {
                s.db.compact().unwrap();
            }
            visited = measure(Work::Rows, || shape.assert_first(s, &old, shape.row(ROWS - 500)));
        }
        assert!(visited <= 2 * ROWS_PER_SEEK, "it visited {visited} rows");
    });
}

#[test]
fn counting_after_a_purge_costs_only_the_rows_that_are_left() {
    for_each_shape(Mode::ALL, |s, shape| {
        set(&s.db, &s.table, 2..ROWS - 3, None);
        shape.settle(s);
        let count = |_| assert_eq!(s.impatient().len(&s.table).unwrap(), 5);
        (0..2).for_each(count);
        assert_about_a_seek_each(0..5, count);
        s.table.put(key(ROWS / 2), "back").unwrap();
        assert_eq!(s.impatient().len(&s.table).unwrap(), 6);
        s.table.delete(key(ROWS / 2)).unwrap();
    });
}

#[test]
fn an_old_snapshot_does_not_take_overwritten_rows_for_a_dead_run() {
    for_each_shape(&[Mode::Snapshot], |s, shape| {
        let old = s.impatient();
        set(&s.db, &s.table, 0..ROWS, Some(b"newer"));
        shape.settle(s);
        s.db.merge_files().unwrap();
        let scan = || assert_eq!(old.iter(&s.table).count(), ROWS as usize);
        assert_eq!(measure(Work::RangeGrowths, scan), 0, "a search locks the table's ranges");
    });
}

#[test]
fn a_locking_scan_grows_its_lock_a_leaf_at_a_time() {
    for_each_shape(&[Mode::Locks], |s, shape| {
        let tx = s.db.begin_with(TxOptions::new()).unwrap();
        let count = || match shape.is_backward {
            true => assert_eq!(tx.iter(&s.table).rev().flatten().count(), ROWS as usize),
            false => assert_eq!(tx.iter(&s.table).count(), ROWS as usize),
        };
        assert!(measure(Work::RangeGrowths, count) <= ROWS as usize / 30);
    });
}

#[test]
fn a_locking_scan_passes_many_rows_that_do_not_match_with_one_growth() {
    for_each_shape(&[Mode::Locks], |s, shape| {
        let tx = s.impatient();
        let rows = tx.range_where(&s.table, .., |key, _| key[3] == 7 && key[2] % 4 == 0);
        let count = || match shape.is_backward {
            true => assert_eq!(rows.rev().flatten().count(), 6),
            false => assert_eq!(rows.count(), 6),
        };
        assert!(measure(Work::RangeGrowths, count) <= ROWS as usize / 30);
    });
}

#[test]
fn a_scan_whose_caller_writes_each_row_keeps_what_it_has_read_ahead() {
    for &mode in &[Mode::Locks, Mode::Snapshot, Mode::ReadCommitted] {
        let s = Store::new(mode, Medium::Memory);
        set(&s.db, &s.table, 0..ROWS, Some(b""));
        let tx = s.impatient();
        let delete_all = || {
            tx.iter(&s.table).for_each(|row| assert!(tx.delete(&s.table, row.unwrap().0).unwrap()));
        };
        // A locking scan visits each row twice.
        let visits = if mode == Mode::Locks { 2 } else { 1 };
        assert_eq!(measure(Work::Rows, delete_all), visits * ROWS as usize, "{mode:?}");
    }
}

#[test]
fn scans_of_fixed_or_random_lengths_read_little_more_than_they_give() {
    let s = Store::new(Mode::Snapshot, Medium::Memory);
    set(&s.db, &s.table, 0..ROWS, Some(b""));
    let mut random = fastrand::Rng::with_seed(crate::common::seed());
    for (lengths, most_percent) in [(1..2, 100), (30..31, 100), (1..10, 220), (1..200, 130)] {
        let mut given = 0;
        let mut scan = |_| {
            let (from, length) = (key(random.u32(..ROWS - 200)), random.usize(lengths.clone()));
            s.table.range(from..).take(length).map(Result::unwrap).count()
        };
        (0..10).for_each(|warm_up| _ = scan(warm_up));
        let read = measure(Work::Rows, || given = (0..500).map(scan).sum());
        assert!(read * 100 <= given * most_percent, "{lengths:?}: {read} for {given}");
    }
}

#[test]
fn the_head_of_a_queue_is_behind_only_a_few_tombstones() {
    let s = Store::with(Mode::Snapshot, Medium::Roomy, |builder| builder.long_run_rows(32));
    set(&s.db, &s.table, 0..ROWS, Some(b""));
    for _ in 0..500 {
        let tx = s.impatient();
        tx.delete(&s.table, tx.iter(&s.table).next().unwrap().unwrap().0).unwrap();
        tx.commit().unwrap();
        let rows = s.db.stats().versions() - s.table.iter().try_count().unwrap();
        assert!(rows <= 8, "{rows} tombstones");
    }
}

#[test]
fn last_visits_only_the_end() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    set(&s.db, &s.table, 0..ROWS, Some(b""));
    assert_about_a_seek_each(0..1, |_| {
        assert_eq!(s.table.iter().last().unwrap().unwrap().0[..], key(ROWS - 1))
    });
}
