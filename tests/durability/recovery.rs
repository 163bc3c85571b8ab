//! Opening after a crash that left several log segments, which share one swap of the manifest.

use pentimento::testing::SimFileSystem;
use pentimento::{Db, DbBuilder, Durability};

use crate::basics::PATIENCE;
use crate::support::*;

/// What a kill leaves after `write` has run with every checkpoint held up.
fn killed_after<T>(
    builder: fn(&SimFileSystem) -> DbBuilder,
    write: impl FnOnce(&Db) -> T,
) -> (SimFileSystem, T) {
    let fs = SimFileSystem::new(seed());
    let db = builder(&fs).durability(Durability::Buffered).open(DIR).unwrap();
    let _checkpoints = HeldCalls::at(&fs, |call| is_data(call.path));
    let written = write(&db);
    let killed = fs.copy();
    assert!(paths(&killed, is_log).len() >= 2);
    (killed, written)
}

#[test]
fn later_segments_undo_earlier_ones_however_much_room_there_is() {
    let (killed, expected) = killed_after(threaded, |db| {
        let [kept, cleared] = ["kept", "cleared"].map(|name| db.table(name).unwrap());
        for number in 0..36_u8 {
            [&kept, &cleared].iter().for_each(|it| it.put([number], [number; 1000]).unwrap());
        }
        kept.delete_range([0]..[10]).unwrap();
        cleared.clear().and(cleared.put("new", "")).unwrap();
        db.rename_table("kept", "renamed").unwrap();
        contents(db).unwrap()
    });
    for room_bytes in (0..200 << 10).step_by(4 << 10) {
        let fs = killed.copy();
        fs.set_capacity(fs.used_bytes() + room_bytes);
        let db = open(&fs);
        assert!(contents(&db).unwrap() == expected, "{room_bytes}");
        assert!(contents(&open(&fs.power_cut())).unwrap() == expected, "{room_bytes}");
    }
}

#[test]
fn a_recovered_index_build_that_outgrows_the_cap_expires_no_consumer() {
    let capped = |fs: &_| threaded(fs).memory_budget(64 << 20).retain_changes(256 << 10);
    let (killed, position) = killed_after(capped, |db| {
        let table = db.table("t").unwrap();
        (0..90_u8).for_each(|number| table.put([number], [number]).unwrap());
        let position = db.position();
        table.index("long", |value: &[u8]| value.repeat(1000)).unwrap();
        table.delete([0]).unwrap();
        position
    });
    let db = capped(&killed).manual_maintenance().open(DIR).unwrap();
    let oldest = paths(&killed, is_log).remove(0);
    while killed.read_file(&oldest).is_some() {
        db.table("other").unwrap().put("k", [0; 8000]).and(db.checkpoint()).unwrap();
    }
    let commit = db.changes_after(position).unwrap().next_timeout(PATIENCE).unwrap().unwrap();
    assert_eq!(commit.changes()[0].key(), [0]);
}
