//! Following a log whose writer meets a full disk or a failed sync.

use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use pentimento::testing::{CallKind, Fault, RestorePoint, SimFileSystem};
use pentimento::{Durability, ErrorKind, Result, TxOptions};

use crate::common::{PATIENCE, eventually, fails};
use crate::support::*;

fn refuse<T>(fs: &SimFileSystem, commit: impl FnOnce() -> Result<T>) {
    fs.fail_from(fs.calls(), Fault::NoSpace);
    fails(commit(), ErrorKind::Io);
    fs.heal();
}

fn fail_syncs(fs: &SimFileSystem) {
    let failing = fs.clone();
    fs.before_call(move |call| {
        if call.kind == CallKind::Sync {
            failing.fail_at(call.index, Fault::Io);
        }
    });
}

#[test]
fn a_refused_commit_neither_shows_nor_moves_the_position() {
    let (fs, db, table) = create(buffered);
    let ids = db.sequence("ids").unwrap();
    ids.next().unwrap();
    let before = Mirror::of(&db).unwrap();
    refuse(&fs, || table.put("refused", ""));
    assert_eq!(Mirror::of(&db).unwrap(), before);
    assert_eq!(db.backup_incremental(BACKUP).unwrap(), before.position);
    table.put("kept", "").unwrap();
    let kept = db.position();
    refuse(&fs, || db.sequence("other")?.next());
    db.sequence("other").unwrap().next().unwrap();

    for db in [&db, &live(&fs), &builder(&fs.copy()).open(DIR).unwrap()] {
        let mut changes = db.changes_after(before.position).unwrap();
        assert_eq!((next(&mut changes), db.position()), ("Put t kept".into(), kept));
        assert_idle(&mut changes);
    }
}

#[test]
fn a_lost_commits_position_stays_refused_when_its_number_goes_to_a_refused_one() {
    let (fs, db, table) = create(buffered);
    db.flush().and(table.put("lost", "")).unwrap();
    let (lost, fs) = (db.position(), fs.power_cut_keeping(|_| false));
    let db = buffered(&fs).open(DIR).unwrap();
    let table = db.table("t").unwrap();
    refuse(&fs, || table.put("refused", ""));
    // The next commit first writes the frame that stands for the refused one, and is then killed.
    let (watched, killed) = (fs.clone(), Arc::new(Mutex::new(Vec::new())));
    let moments = Arc::clone(&killed);
    fs.before_call(move |_| moments.lock().unwrap().push(watched.copy()));
    table.put("kept", "").unwrap();
    fs.before_call(|_| ());
    for fs in killed.lock().unwrap().iter() {
        fails(builder(fs).open(DIR).unwrap().changes_after(lost), ErrorKind::InvalidArgument);
    }
}

#[test]
fn a_live_reader_sees_no_part_of_a_group_that_is_being_refused() {
    let (fs, db, table) = create(buffered);
    let (start, (reached, is_reached)) = (db.position(), mpsc::channel());
    let (release, released) = mpsc::channel::<()>();
    let (released, before_cuts) = (Mutex::new(released), Arc::new(Mutex::new(Vec::new())));
    let (watched, noted) = (fs.clone(), Arc::clone(&before_cuts));
    fs.before_call(move |call| match call.kind {
        CallKind::Write => _ = (reached.send(()), released.lock().unwrap().recv()),
        CallKind::SetSize => noted.lock().unwrap().push(watched.copy()),
        _ => {}
    });
    thread::scope(|scope| {
        // While the first commit's write is held up, two more queue, and so make one group.
        scope.spawn(|| table.put("first", "").unwrap());
        is_reached.recv_timeout(PATIENCE).unwrap();
        let table = table.to_async();
        let mut puts = [("phantom", 1), ("large", 20_000)]
            .map(|(key, bytes)| Box::pin(table.put(key, vec![1; bytes])));
        puts.iter_mut().for_each(|put| assert!(block_on(poll_once(put)).is_none()));
        fs.set_capacity(fs.used_bytes());
        drop(release);
        puts.into_iter().for_each(|put| _ = fails(block_on(put), ErrorKind::Io));
    });
    fs.before_call(|_| ());

    let fs = before_cuts.lock().unwrap().remove(0);
    let log = fs.read_file("/db/segment-00000001.log").unwrap();
    assert!(log.windows(7).any(|it| it == b"phantom"));
    let (reader, source) = (live(&fs), Mirror::of(&db).unwrap());
    let mut changes = reader.changes_after(start).unwrap();
    assert_eq!(next(&mut changes), "Put t first");
    assert_idle(&mut changes);
    assert_eq!(Mirror::of(&reader).unwrap(), source);
    reader.backup_incremental(BACKUP).unwrap();
    assert_eq!(restored(&fs, RestorePoint::Latest).unwrap(), source);

    // Had the writer been killed at this moment, recovery would keep the whole frame.
    let recovered = builder(&fs).open(DIR).unwrap();
    reader.refresh().unwrap();
    assert_eq!(next(&mut changes), "Put t phantom \u{1}");
    assert_eq!(Mirror::of(&reader).unwrap(), Mirror::of(&recovered).unwrap());
}

#[test]
fn a_live_reader_whose_sync_has_failed_trusts_no_later_one() {
    let (fs, db, table) = create(buffered);
    let reader = live(&fs);
    let mut changes = reader.changes_after(db.position()).unwrap();
    table.put("in doubt", "").unwrap();
    fail_syncs(&fs);
    fails(changes.next_timeout(PATIENCE), ErrorKind::Io);
    fs.before_call(|_| ());
    fails(changes.next_timeout(PATIENCE), ErrorKind::Io);
    fails(reader.snapshot_with_position(), ErrorKind::Io);
    fails(reader.backup_incremental(BACKUP), ErrorKind::Io);
    reader.refresh().unwrap();
}

#[test]
fn a_waiting_consumer_hears_that_the_log_has_stopped() {
    for durability in [Durability::Sync, Durability::Buffered] {
        let (fs, db, table) = create(retaining);
        let mut changes = block_on(db.to_async().changes_after(db.position())).unwrap();
        assert!(block_on(changes.next_timeout(Duration::from_millis(20))).unwrap().is_none());
        fail_syncs(&fs);
        let _ =
            db.transaction_with(TxOptions::new().durability(durability), |_| table.put("k", ""));
        let mut heard = None;
        eventually("it is woken", || {
            heard = block_on(poll_once(changes.next()));
            heard.is_some()
        });
        fails(heard.flatten().unwrap(), ErrorKind::Io);
        fs.before_call(|_| ());
    }
}
