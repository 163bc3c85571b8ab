//! Appending, group commit, rotation, failure and closing.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use pentimento_base::ErrorKind;
use pentimento_wal::fs::{CallKind, Fault, FileSystem, OsFileSystem, SimFileSystem};
use pentimento_wal::{Log, LogListener, LogOptions, MappedWrite, Recovery, Start};

use crate::support::*;

/// The kinds of the calls that `work` makes.
fn calls_during(fs: &SimFileSystem, work: impl FnOnce()) -> Vec<CallKind> {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let recorded = calls.clone();
    fs.before_call(move |call| recorded.lock().unwrap().push(call.kind));
    work();
    calls.lock().unwrap().clone()
}

/// Makes the next call of a kind wait at the barrier twice: on arriving, and before going on.
fn pause_next(fs: &SimFileSystem, kind: CallKind) -> Arc<Barrier> {
    let barrier = Arc::new(Barrier::new(2));
    let pending = Mutex::new(Some(barrier.clone()));
    fs.before_call(move |call| {
        let barrier = pending.lock().unwrap().take_if(|_| call.kind == kind);
        if let Some(barrier) = barrier {
            barrier.wait();
            barrier.wait();
        }
    });
    barrier
}

#[test]
fn a_commit_is_one_write_and_at_most_one_sync() {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    assert_eq!(calls_during(&fs, || _ = commit(&log, b"a", BUFFERED)), [CallKind::Write]);
    assert!(fs.read_file(path_of(1)).unwrap().len() < 100, "only Sync writes zeros ahead");

    commit(&log, b"b", SYNC).unwrap();
    let size = fs.read_file(path_of(1)).unwrap().len();
    assert_eq!(
        calls_during(&fs, || _ = commit(&log, b"c", SYNC)),
        [CallKind::Write, CallKind::Sync]
    );
    assert_eq!(fs.read_file(path_of(1)).unwrap().len(), size, "it overwrote zeros");
    assert!(size < 32 << 10);
    assert_eq!(calls_during(&fs, || log.flush().unwrap()), []);
}

#[test]
fn frames_queued_during_a_sync_share_the_next_write_and_sync() {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    let pause = pause_next(&fs, CallKind::Sync);
    thread::scope(|scope| {
        scope.spawn(|| commit(&log, b"leader", SYNC).unwrap());
        pause.wait();
        for sequence in 2..=16 {
            assert_eq!(
                log.append(b"follower", SYNC, MappedWrite::Allowed, |_| ()).unwrap(),
                sequence
            );
        }
        pause.wait();
    });
    let calls =
        calls_during(&fs, || (2..=16).for_each(|frame| log.wait_published(frame, || ()).unwrap()));
    assert_eq!(calls, [CallKind::Write, CallKind::Sync]);
    assert_eq!(replay(&fs.power_cut_keeping(|_| false)).len(), 16);
}

#[test]
fn buffered_commits_neither_do_nor_wait_for_a_full_segment_s_sync() {
    let (fs, notices) = (SimFileSystem::new(1), Arc::new(AtomicUsize::new(0)));
    struct Counter(Arc<AtomicUsize>);
    impl LogListener for Counter {
        fn on_segment_end(&self) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }
    let listener = Arc::new(Counter(notices.clone()));
    let options = LogOptions { listener, ..LogOptions::new(1024) };
    let log = create_with(&fs, options, Published::default()).unwrap();

    let calls = calls_during(&fs, || _ = commit(&log, &[7; 5000], BUFFERED));
    assert_eq!(calls, [CallKind::Write, CallKind::Create, CallKind::Write]);
    let full_bytes = (SEGMENT_HEADER_BYTES + FRAME_HEADER_BYTES + 5000) as u64;
    assert_eq!((notices.load(Ordering::Relaxed), log.sealed_bytes()), (1, full_bytes));

    let pause = pause_next(&fs, CallKind::Sync);
    let sealed = thread::scope(|scope| {
        let background = scope.spawn(|| log.sealed_segments().unwrap());
        pause.wait();
        commit(&log, b"meanwhile", BUFFERED).unwrap();
        pause.wait();
        background.join().unwrap()
    });
    assert_eq!(log.read_segment(&sealed[0]).unwrap().frames().next().unwrap().payload, [7; 5000]);
    log.remove_before(sealed[0].next_start()).unwrap();
    assert_eq!(log.sealed_bytes(), 0);
    assert_eq!(log.bytes(), fs.files().values().map(|file| file.len() as u64).sum());
}

#[test]
fn rotating_takes_in_queued_frames_and_makes_no_empty_segment() {
    let (_, log) = new_log(LARGE_SEGMENT_BYTES);
    log.append(b"", BUFFERED, MappedWrite::Allowed, |_| ()).unwrap();
    log.rotate().unwrap();
    log.rotate().unwrap();
    let sealed = log.sealed_segments().unwrap();
    let starts: Vec<_> = sealed.iter().map(|info| info.next_start()).collect();
    assert_eq!(starts, [Start { segment: 2, sequence: 2 }]);
}

#[test]
fn a_failure_leaves_written_frames_unknown_fails_the_rest_and_stops_writes() {
    for kind in [CallKind::Write, CallKind::Sync] {
        let (fs, published) = (SimFileSystem::new(1), Published::default());
        let log = create_with(&fs, LogOptions::new(4096), published.clone()).unwrap();
        commit(&log, b"before", SYNC).unwrap();
        let pause = pause_next(&fs, kind);
        fs.fail_at(fs.calls() + u64::from(kind == CallKind::Sync), Fault::Io);
        thread::scope(|scope| {
            let leader = scope.spawn(|| commit(&log, b"written", SYNC).unwrap_err());
            pause.wait();
            let queued = log.append(b"queued", SYNC, MappedWrite::Allowed, |_| ()).unwrap();
            pause.wait();
            assert_eq!(log.wait_published(queued, || ()).unwrap_err().kind(), ErrorKind::Io);
            assert_eq!(leader.join().unwrap().kind(), ErrorKind::OutcomeUnknown);
        });
        let calls = calls_during(&fs, || {
            let appended =
                log.append(b"after", SYNC, MappedWrite::Allowed, |_| panic!("assigned")).map(drop);
            for outcome in [appended, log.flush(), log.rotate(), log.close()] {
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Io);
            }
        });
        assert_eq!(calls, []);
        assert_eq!(published.now().0, 1);
        log.wait_published(1, || ()).unwrap();
        assert!(replay(&fs).len() <= 2);
    }
}

#[test]
fn closing_finishes_queued_frames_and_refuses_new_ones() {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    let queued = log.append(b"queued", BUFFERED, MappedWrite::Allowed, |_| ()).unwrap();
    log.close().unwrap();
    log.wait_published(queued, || ()).unwrap();
    assert_eq!(calls_during(&fs, || log.close().unwrap()), []);
    for outcome in [commit(&log, b"late", SYNC).map(drop), log.flush(), log.rotate()] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Closed);
    }
    assert_eq!(replay(&fs.power_cut_keeping(|_| false)), [b"queued"]);
}

#[test]
fn many_threads_commit_in_one_order_on_the_real_file_system() {
    const THREADS: u8 = 16;
    let temporary = tempfile::tempdir().unwrap();
    let (dir, published) = (OsFileSystem.open_dir(temporary.path()).unwrap(), Published::default());
    let options = LogOptions::new(32 << 10);
    let log = Log::create(dir.clone(), Start::FIRST, options, published.clone()).unwrap();
    let order = Mutex::new(Vec::new());
    let commit = |thread: u8, round: u8| {
        let payload = [thread, round].repeat(round.into());
        let assigned = |sequence| {
            assert!(published.now().0 < sequence);
            order.lock().unwrap().push(payload.clone());
        };
        let sequence = log
            .append(
                &payload,
                [SYNC, BUFFERED, DEFERRED, BUFFERED][usize::from(round + thread) % 4],
                MappedWrite::Allowed,
                assigned,
            )
            .unwrap();
        log.wait_published(sequence, || ()).unwrap();
        assert!(published.now().0 >= sequence);
        match (thread, round % 32) {
            (0, 0) => log.rotate().unwrap(),
            (1, 0) => log.flush().unwrap(),
            (2, 0) => drop(log.sealed_segments().unwrap()),
            _ => {}
        }
    };
    thread::scope(|scope| {
        for thread in 0..THREADS {
            scope.spawn(move || (0..128).for_each(|round| commit(thread, round)));
        }
    });
    // Dropping the log is like a kill, which would lose a last commit that is deferred.
    log.flush().unwrap();
    drop(log);

    let recovery = Recovery::scan(dir, Start::FIRST).unwrap();
    assert_eq!(payloads(&recovery), order.into_inner().unwrap());
    let published = Published::default();
    recovery.into_log(LogOptions::new(4096), published.clone()).unwrap().close().unwrap();
    assert_eq!(published.now().0, u64::from(THREADS) * 128);
}

#[test]
fn an_owned_payload_keeps_its_place_among_queued_frames_of_any_size() {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    let payloads = [vec![1; 10], vec![2; 5000], vec![3; 100], vec![4; 20_000], vec![5; 1]];
    log.append(&payloads[0], BUFFERED, MappedWrite::Allowed, |_| ()).unwrap();
    for (payload, sequence) in payloads[1..4].iter().zip(2..) {
        assert_eq!(log.append_owned(payload.clone(), SYNC, |_| ()).unwrap(), sequence);
    }
    commit(&log, &payloads[4], BUFFERED).unwrap();
    assert_eq!(replay(&fs.power_cut()), payloads);
}
