//! An index's build, its upkeep and a sequence, stopped at every I/O call by a crash or a fault.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pentimento::testing::{Fault, SimFileSystem};
use pentimento::tools::{self, IndexInfo};
use pentimento::{Db, Durability, ErrorKind, Index, Result, Table};

use crate::support::*;

/// Enough for the build to take three batches.
const ROWS: u32 = 1100;

fn declare(table: &Table<u32, u32>) -> Result<Index<u32, u32, u32>> {
    table.unique_index("by_value", |value: &u32| *value)
}

/// `drawn` follows the greatest number that the sequence has given.
fn run(fs: &SimFileSystem, drawn: &AtomicU64) -> Result<()> {
    let db = manual(fs).durability(Durability::Buffered).open(DIR)?;
    let (table, ids) = (db.typed_table::<u32, u32>("t")?, db.sequence("ids")?);
    let draw = |count| (0..count).try_for_each(|_| ids.next().map(|id| drawn.store(id, Relaxed)));
    db.transaction(|_| (0..ROWS).try_for_each(|key| table.put(key, 2 * ROWS - key)))?;
    draw(1)?;
    declare(&table)?;
    table.put(3, 1)?;
    draw(1500)?;
    db.evict_all()?;
    table.delete_range(10..20)?;
    db.transaction(|_| table.clear().and_then(|()| table.put(5, 1)))?;
    db.checkpoint()?;
    table.drop_index("by_value")?;
    table.put(5, 7)?;
    // The failed rebuild of an index that is only a name puts that name back.
    let unbuilt = IndexInfo { name: "by_value".into(), is_unique: true, is_built: false };
    tools::add_unbuilt_index(&table.raw(), &unbuilt)?;
    let failed = table.typed::<u32, String>().unique_index("by_value", String::len).unwrap_err();
    if failed.kind() != ErrorKind::Encoding {
        return Err(failed);
    }
    match table.put(5, 7).unwrap_err().kind() {
        ErrorKind::IllegalState => {}
        // A fault has kept it from being replaced, so its function still runs.
        ErrorKind::Encoding => return db.close(),
        other => panic!("{other:?}"),
    }
    declare(&table)?;
    db.close()
}

/// Whatever state the index was left in, it is never stale. Returns whether it was half built.
fn check(db: &Db, drawn: u64) -> bool {
    assert!(db.sequence("ids").unwrap().next().unwrap() > drawn);
    let table = db.typed_table::<u32, u32>("t").unwrap();
    let stored = tools::indexes(&table.raw());
    let refusal = table.put(ROWS, 0).err().map(|error| error.kind());
    assert_eq!(refusal, stored.first().map(|_| ErrorKind::IllegalState));
    let index = declare(&table).unwrap();
    let mut rows = Vec::from_iter(table.iter().map(Result::unwrap));
    rows.sort_by_key(|&(_, value)| value);
    assert_eq!(Vec::from_iter(index.range(..).map(Result::unwrap)), rows);
    stored.iter().any(|index| !index.is_built)
}

#[test]
fn a_crash_at_any_call_leaves_no_stale_index_and_repeats_no_number() {
    let (fs, drawn) = (SimFileSystem::new(seed()), Arc::new(AtomicU64::new(0)));
    let (watched, mut half_built) = (drawn.clone(), 0);
    for (fs, drawn) in moments(&fs, move || watched.load(Relaxed), || run(&fs, &drawn).unwrap()) {
        for crashed in [lose_unsynced(&fs), fs.copy().power_cut(), fs.kill()] {
            half_built += usize::from(check(&open(&crashed), drawn));
        }
    }
    assert!(half_built >= 3, "only {half_built} crashes fell within a build");
}

#[test]
fn a_fault_at_any_call_leaves_no_stale_index_and_repeats_no_number() {
    let undisturbed = SimFileSystem::new(0);
    run(&undisturbed, &AtomicU64::new(0)).unwrap();
    let faults = [Fault::Io, Fault::NoSpace, Fault::DiskFull, Fault::NoDescriptors];
    for (call, fault) in (0..undisturbed.calls()).flat_map(|call| faults.map(|it| (call, it))) {
        let (fs, drawn) = (SimFileSystem::new(seed() ^ call), AtomicU64::new(0));
        if fault == Fault::Io {
            fs.fail_at(call, fault)
        } else {
            fs.fail_from(call, fault)
        }
        if let Err(error) = run(&fs, &drawn) {
            assert!(matches!(error.kind(), ErrorKind::Io | ErrorKind::OutcomeUnknown), "{error:?}");
        }
        fs.heal();
        check(&open(&fs.power_cut()), drawn.into_inner());
    }
}
