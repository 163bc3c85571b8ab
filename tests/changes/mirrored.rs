//! Random concurrent work, through power cuts. A mirror that the stream feeds must equal the source
//! at every position that is checked, and so must a restore to each of them.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, RwLock};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use pentimento::testing::{RestorePoint, SimFileSystem};
use pentimento::{Db, Durability, ErrorKind, Position, Result, Transaction, TxOptions};

use crate::common::{self, fails};
use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const STEPS_PER_WRITER: usize = 60;

/// What the threads share, and what outlives a power cut.
#[derive(Default)]
struct Record {
    /// Held exclusively by whoever needs the list of tables to stand still.
    tables: RwLock<()>,
    /// What snapshots of the source held, and snapshots of a live reader.
    checked: Mutex<Vec<Mirror>>,
    /// Positions that were not known to be on disk.
    unsynced: Mutex<Vec<Position>>,
}

fn write_rows(db: &Db, tx: &Transaction, rng: &mut Rng) -> Result<()> {
    for _ in 0..rng.usize(1..4) {
        let Some(table) = db.open_table(rng.choice(NAMES).unwrap())? else { continue };
        let savepoint = tx.savepoint()?;
        match rng.u8(..24) {
            0 => tx.clear(&table)?,
            1..=5 => drop(tx.delete(&table, [rng.u8(..16)])?),
            _ => tx.put(&table, [rng.u8(..16)], vec![rng.u8(..); rng.usize(..600)])?,
        }
        if rng.u8(..4) == 0 {
            tx.rollback_to(&savepoint)?;
        }
    }
    Ok(())
}

fn step(db: &Db, record: &Record, rng: &mut Rng) -> Result<()> {
    let durability = rng.choice([Durability::Sync, Durability::Buffered, Durability::Deferred]);
    let options = TxOptions::new().durability(durability.unwrap());
    let (choice, [name, other]) = (rng.u8(..40), [(); 2].map(|()| rng.choice(NAMES).unwrap()));
    let _changing = (choice < 9).then(|| record.tables.read().unwrap());
    match choice {
        0..=4 => db.table(name).map(drop),
        5 => db.drop_table(name).map(drop),
        6..=8 => db.transaction_with(options, |tx| {
            write_rows(db, tx, rng)?;
            match choice {
                6 => db
                    .drop_table(name)
                    .and_then(|it| it.then(|| db.table(name)).transpose())
                    .map(drop)?,
                _ => db.rename_table(name, other)?,
            }
            write_rows(db, tx, rng)
        }),
        9 => db.checkpoint(),
        10 => db.compact(),
        11 => db.sequence(name)?.next().map(drop),
        12 => db.open_table(name)?.map_or(Ok(()), |it| it.index("i", <[u8]>::len).map(drop)),
        13 => db.backup_incremental(BACKUP).map(drop),
        14..=15 => db.test_transaction(|tx| write_rows(db, tx, rng)),
        16..=18 => {
            let _still = record.tables.write().unwrap();
            Mirror::of(db).map(|copy| record.checked.lock().unwrap().push(copy))
        }
        _ => db.transaction_with(options, |tx| write_rows(db, tx, rng)),
    }
}

fn write(fs: &SimFileSystem, db: &Db, record: &Record, mut rng: Rng) {
    use ErrorKind::{AlreadyOpen, IllegalState, InvalidArgument, LockTimeout, TableDropped};
    for _ in 0..STEPS_PER_WRITER {
        let outcome = step(db, record, &mut rng);
        record.unsynced.lock().unwrap().push(db.position());
        match outcome {
            Err(_) if fs.is_halted() => return,
            // A name is taken or missing, an index is not declared, or another backup is running.
            Err(error) => assert!(
                [InvalidArgument, TableDropped, IllegalState, AlreadyOpen, LockTimeout]
                    .contains(&error.kind())
                    || error.is_retryable(),
                "{error:?}"
            ),
            Ok(()) => {}
        }
    }
}

/// Feeds the mirror until it has had nothing for a moment and `is_done`, and notes each state.
fn consume(
    db: &Db,
    mirror: &mut Mirror,
    states: &mut HashMap<Position, Contents>,
    is_done: impl Fn(&Mirror) -> bool,
) -> Result<()> {
    let mut changes = db.changes_after(mirror.position)?;
    while !is_done(mirror) {
        let Some(commit) = changes.next_timeout(Duration::from_millis(1))? else { continue };
        mirror.apply(&commit);
        assert!(states.insert(mirror.position, mirror.contents.clone()).is_none(), "it came twice");
    }
    Ok(())
}

fn run(seed: u64) -> (usize, usize) {
    let (mut fs, mut rng, record) =
        (SimFileSystem::new(seed).with_mappings(), Rng::with_seed(seed), &Record::default());
    let open = |fs: &SimFileSystem| {
        let builder = Db::builder().file_system(fs.shared()).memory_budget(512 << 10);
        let builder = builder.streamed_commit_bytes(700).durability(Durability::Buffered);
        builder.lock_timeout(Duration::from_millis(200)).retain_changes(1 << 30).open(DIR).unwrap()
    };
    let mut db = open(&fs);
    db.backup_incremental(BACKUP).unwrap();
    let mut mirror = Mirror::of(&db).unwrap();
    let mut states = HashMap::from([(mirror.position, mirror.contents.clone())]);
    for round in 0..6 {
        let (reader, is_over) = (live(&fs), AtomicBool::new(false));
        let followed = if round % 2 == 0 { &db } else { &reader };
        let is_cut = round % 3 != 2;
        is_cut.then(|| fs.halt_at(fs.calls() + rng.u64(200..4000)));
        thread::scope(|scope| {
            let (fs, db) = (&fs, &db);
            let writers = [(); 3]
                .map(|()| rng.fork())
                .map(|rng| scope.spawn(move || write(fs, db, record, rng)));
            scope.spawn(|| {
                let consumed =
                    consume(followed, &mut mirror, &mut states, |_| is_over.load(SeqCst));
                consumed.unwrap_or_else(|error| assert!(fs.is_halted(), "{error:?}"));
            });
            while !writers.iter().all(|writer| writer.is_finished()) {
                match reader.refresh().and_then(|()| Mirror::of(&reader)) {
                    Ok(copy) => record.checked.lock().unwrap().push(copy),
                    Err(error) => assert!(fs.is_halted(), "{error:?}"),
                }
                thread::park_timeout(Duration::from_millis(5));
            }
            is_over.store(true, SeqCst);
        });
        fs = if is_cut { fs.power_cut() } else { fs.kill() };
        db = open(&fs);
    }
    let end = db.backup_incremental(BACKUP).unwrap();
    consume(&db, &mut mirror, &mut states, |mirror| mirror.position == end).unwrap();

    let mut checked = std::mem::take(&mut *record.checked.lock().unwrap());
    checked.push(Mirror::of(&db).unwrap());
    checked.dedup();
    for copy in &checked {
        assert!(
            states.get(&copy.position) == Some(&copy.contents),
            "the mirror at {}",
            copy.position
        );
        let found = restored(&fs, RestorePoint::Position(copy.position)).unwrap();
        assert!(found == *copy, "the restore to {}", copy.position);
    }
    let mut lost = std::mem::take(&mut *record.unsynced.lock().unwrap());
    lost.retain(|position| !states.contains_key(position));
    for &position in &lost {
        fails(db.changes_after(position), ErrorKind::InvalidArgument);
        fails(restored(&fs, RestorePoint::Position(position)), ErrorKind::InvalidArgument);
    }
    (checked.len(), lost.len())
}

#[test]
fn a_mirror_and_a_restore_equal_the_source_at_every_position_checked() {
    let seeds = common::seed()..;
    let runs: Vec<_> =
        seeds.take(common::setting("PENTIMENTO_RUNS").unwrap_or(3)).map(run).collect();
    println!("positions checked, and positions lost to a crash: {runs:?}");
    assert!(runs.iter().all(|&(checked, _)| checked > 5));
}
