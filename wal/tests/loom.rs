//! Model checks of group commit. A lost wake-up shows as a deadlock.

pentimento_base::require_loom!();

#[cfg(loom)]
mod models {
    use std::sync::Arc;

    use loom::thread::{self, JoinHandle};
    use pentimento_base::sync::atomic::{AtomicBool, Ordering};
    use pentimento_base::sync::model;
    use pentimento_base::{CommitClock, Durability, ErrorKind};
    use pentimento_wal::fs::{CallKind, Fault, SimFileSystem};
    use pentimento_wal::{Log, LogOptions, MappedWrite, Recovery, Start, Streamed, SyncWaiters};

    const SYNC: Durability = Durability::Sync;
    const BUFFERED: Durability = Durability::Buffered;
    const DEFERRED: Durability = Durability::Deferred;
    const ROOMY_SEGMENT_BYTES: u64 = 512;

    struct Rig {
        fs: SimFileSystem,
        log: Log,
        published: Arc<CommitClock>,
    }

    impl Rig {
        fn new(segment_bytes: u64) -> Arc<Self> {
            Self::on(SimFileSystem::new(1), segment_bytes)
        }

        /// With one frame written, and a mapping that has room for two more.
        fn mapped() -> Arc<Self> {
            let rig = Self::on(SimFileSystem::new(1).with_mappings(), 190);
            rig.commit(BUFFERED).unwrap();
            rig
        }

        fn on(fs: SimFileSystem, segment_bytes: u64) -> Arc<Self> {
            let published = Arc::new(CommitClock::default());
            let options = LogOptions::new(segment_bytes);
            let log = Log::create(fs.root(), Start::FIRST, options, published.clone());
            Arc::new(Self { fs, log: log.unwrap(), published })
        }

        fn spawn<T: 'static>(
            self: &Arc<Self>,
            work: impl FnOnce(&Self) -> T + 'static,
        ) -> JoinHandle<T> {
            let rig = self.clone();
            thread::spawn(move || work(&rig))
        }

        /// Commits, and checks at once what a success promises.
        fn commit(&self, durability: Durability) -> Result<u64, ErrorKind> {
            let appended = self.log.append(b"frame", durability, MappedWrite::Allowed, |_| ());
            self.wait(appended.map_err(|error| error.kind())?, durability)
        }

        fn wait(&self, sequence: u64, durability: Durability) -> Result<u64, ErrorKind> {
            self.log.wait_published(sequence, || ()).map_err(|error| error.kind())?;
            assert!(durability != SYNC || self.on_disk() >= sequence);
            assert!(durability != BUFFERED || self.in_cache() >= sequence);
            assert!(self.published() >= sequence);
            Ok(sequence)
        }

        fn published(&self) -> u64 {
            self.published.now().0
        }

        fn in_cache(&self) -> u64 {
            last_sequence(&self.fs.copy())
        }

        fn on_disk(&self) -> u64 {
            last_sequence(&self.fs.copy().power_cut_keeping(|_| false))
        }
    }

    fn last_sequence(fs: &SimFileSystem) -> u64 {
        Recovery::scan(fs.root(), Start::FIRST).unwrap().last_sequence()
    }

    #[test]
    fn every_committer_returns_with_its_frame_stored() {
        for syncs in [[BUFFERED; 3], [SYNC, BUFFERED, SYNC]] {
            model(2, move || {
                let rig = Rig::new(ROOMY_SEGMENT_BYTES);
                let others =
                    [syncs[1], syncs[2]].map(|sync| rig.spawn(move |rig| rig.commit(sync)));
                let mut sequences = vec![rig.commit(syncs[0]).unwrap()];
                sequences.extend(others.map(|other| other.join().unwrap().unwrap()));
                sequences.sort_unstable();
                assert_eq!((sequences, rig.published()), (vec![1, 2, 3], 3));
            });
        }
    }

    #[test]
    fn a_stored_frame_overtakes_no_other_and_a_flush_finds_it() {
        for other in [SYNC, BUFFERED, DEFERRED] {
            model(2, move || {
                let rig = Rig::mapped();
                let other = rig.spawn(move |rig| (other, rig.commit(other).unwrap()));
                let flusher = rig.spawn(|rig| {
                    let sequence = rig.commit(BUFFERED).unwrap();
                    rig.log.flush().unwrap();
                    assert!(rig.on_disk() >= sequence);
                });
                let (sequence, on_disk) = (rig.commit(BUFFERED).unwrap(), rig.on_disk());
                let (durability, others) = other.join().unwrap();
                assert!(durability != SYNC || others > sequence || on_disk >= others);
                flusher.join().unwrap();
                rig.log.flush().unwrap();
                assert_eq!((rig.published(), rig.on_disk()), (4, 4));
            });
        }
    }

    #[test]
    fn a_stored_frame_is_assigned_before_it_is_published_and_never_follows_closing() {
        model(2, || {
            let (rig, assigned) = (Rig::mapped(), Arc::new(AtomicBool::new(false)));
            let flag = assigned.clone();
            let committer = rig.spawn(move |rig| {
                let note = |_| flag.store(true, Ordering::Relaxed);
                let appended = rig.log.append(b"frame", BUFFERED, MappedWrite::Allowed, note);
                appended.is_ok_and(|sequence| rig.wait(sequence, BUFFERED).is_ok())
            });
            // Loom would not try this load after the commit if it came first by default.
            let reader =
                rig.spawn(move |rig| rig.published() == 1 || assigned.load(Ordering::Relaxed));
            rig.log.close().unwrap();
            assert!(reader.join().unwrap());
            let on_disk = rig.on_disk();
            assert_eq!(on_disk, 1 + u64::from(committer.join().unwrap()));
        });
    }

    #[test]
    fn a_waiting_reader_is_woken_once_its_frame_is_on_disk() {
        for durabilities in [[BUFFERED, BUFFERED], [SYNC, BUFFERED], [DEFERRED, DEFERRED]] {
            model(2, move || {
                let (rig, waiters) = (Rig::new(ROOMY_SEGMENT_BYTES), Arc::<SyncWaiters>::default());
                let (theirs, is_over) = (waiters.clone(), Arc::new(AtomicBool::new(false)));
                let committer = rig.spawn(move |rig| {
                    for durability in durabilities {
                        rig.commit(durability).unwrap();
                        theirs.note_commit();
                    }
                });
                let (theirs, stop) = (waiters.clone(), is_over.clone());
                let syncer = rig.spawn(move |rig| {
                    while theirs.syncing_thread.wait(None) && !stop.load(Ordering::Acquire) {
                        theirs.serve(&rig.log, || ());
                    }
                });
                let reader = Arc::default();
                while rig.log.durable() < 2 {
                    waiters.add(&rig.log, 2, &reader).unwrap();
                    reader.wait(None);
                }
                assert_eq!(rig.on_disk(), 2);
                is_over.store(true, Ordering::Release);
                waiters.syncing_thread.wake();
                committer.join().and(syncer.join()).unwrap();
            });
        }
    }

    #[test]
    fn a_deferred_frame_overtakes_no_sync_and_a_flush_finds_it() {
        for other in [SYNC, DEFERRED] {
            model(2, move || {
                let rig = Rig::new(ROOMY_SEGMENT_BYTES);
                // The first is written, and sets room aside for the others.
                rig.commit(DEFERRED).unwrap();
                let other = rig.spawn(move |rig| (other, rig.commit(other).unwrap()));
                let flusher = rig.spawn(|rig| {
                    let sequence = rig.commit(DEFERRED).unwrap();
                    rig.log.flush().unwrap();
                    assert!(rig.on_disk() >= sequence);
                });
                let (sequence, on_disk) = (rig.commit(DEFERRED).unwrap(), rig.on_disk());
                let (durability, others) = other.join().unwrap();
                assert!(durability != SYNC || others > sequence || on_disk >= others);
                flusher.join().unwrap();
                assert_eq!(rig.published(), 4);
            });
        }
    }

    #[test]
    fn a_streamed_frame_takes_its_place_among_queued_ones_or_is_refused_by_closing() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            let queued = rig.spawn(|rig| rig.commit(BUFFERED));
            let streamed = rig.spawn(|rig| {
                let payload = Streamed { pieces: &|sink| sink(b"frame"), make_room: &|_| false };
                let appended = rig.log.append_streamed(payload, SYNC, |_| ());
                rig.wait(appended.map_err(|error| error.kind())?, SYNC)
            });
            rig.log.close().unwrap();
            let stored = [queued, streamed].into_iter().flat_map(|it| it.join().unwrap()).count();
            assert_eq!(stored as u64, rig.on_disk());
        });
    }

    #[test]
    fn a_reader_sees_a_sync_frame_only_once_it_is_assigned_and_on_disk() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            let assigned = Arc::new([(); 2].map(|()| AtomicBool::new(false)));
            let committers = [(); 2].map(|()| {
                let assigned = assigned.clone();
                rig.spawn(move |rig| {
                    let note =
                        |frame: u64| assigned[frame as usize - 1].store(true, Ordering::Relaxed);
                    rig.log
                        .wait_published(
                            rig.log.append(b"frame", SYNC, MappedWrite::Allowed, note).unwrap(),
                            || (),
                        )
                        .unwrap();
                })
            });
            let reader = rig.spawn(move |rig| {
                let seen = rig.published();
                assert!(rig.on_disk() >= seen);
                assert!(assigned[..seen as usize].iter().all(|flag| flag.load(Ordering::Relaxed)));
                assert!(rig.published() >= seen);
            });
            committers.into_iter().chain([reader]).for_each(|thread| thread.join().unwrap());
        });
    }

    #[test]
    fn a_sync_that_waits_for_company_ends_whether_or_not_it_comes() {
        for last_group in [2, 3] {
            model(3, move || {
                let rig = Rig::new(ROOMY_SEGMENT_BYTES);
                for _ in 1..last_group {
                    rig.log.append(b"frame", SYNC, MappedWrite::Allowed, |_| ()).unwrap();
                }
                rig.commit(SYNC).unwrap();
                let other = rig.spawn(|rig| rig.commit(SYNC));
                rig.commit(SYNC).unwrap();
                other.join().unwrap().unwrap();
            });
        }
    }

    #[test]
    fn a_failed_sync_wakes_everyone_and_publishes_nothing() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            // The zeros and the frames are written first.
            rig.fs.fail_at(rig.fs.calls() + 2, Fault::Io);
            rig.fs.before_call({
                let failing = rig.fs.calls() + 2;
                move |call| assert_eq!(call.kind == CallKind::Sync, call.index >= failing)
            });
            let others = [(); 2].map(|()| rig.spawn(|rig| rig.commit(SYNC)));
            let mut outcomes = vec![rig.commit(SYNC)];
            outcomes.extend(others.map(|other| other.join().unwrap()));
            let count =
                |kind| outcomes.iter().filter(|&&outcome| outcome == Err(kind)).count() as u64;
            assert_eq!(count(ErrorKind::OutcomeUnknown), rig.in_cache());
            assert_eq!(count(ErrorKind::Io), 3 - rig.in_cache());
            assert_eq!(rig.published(), 0);
        });
    }

    #[test]
    fn a_refused_sequence_is_published_only_after_its_committer_has_withdrawn() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            rig.fs.fail_at(rig.fs.calls(), Fault::NoSpace);
            let commit = |rig: &Rig| {
                let sequence =
                    rig.log.append(b"frame", BUFFERED, MappedWrite::Allowed, |_| ()).unwrap();
                let withdraw = || assert!(rig.published() < sequence);
                rig.log.wait_published(sequence, withdraw).is_ok()
            };
            let other = rig.spawn(commit);
            let flusher = rig.spawn(|rig| rig.log.flush().unwrap());
            let stored = usize::from(commit(&rig)) + usize::from(other.join().unwrap());
            flusher.join().unwrap();
            assert_eq!(rig.commit(BUFFERED), Ok(3));
            let log = Recovery::scan(rig.fs.root(), Start::FIRST).unwrap();
            let mut with_payload = 0;
            let counted = log.for_each_segment(|segment| {
                with_payload += segment.frames().filter(|it| !it.payload.is_empty()).count();
                Ok(())
            });
            assert!(counted.is_ok() && stored < 2 && with_payload == stored + 1);
        });
    }

    #[test]
    fn a_failure_in_the_background_fails_only_frames_that_stay_unpublished() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            rig.commit(BUFFERED).unwrap();
            rig.log.rotate().unwrap();
            let fs = Arc::downgrade(&rig);
            rig.fs.before_call(move |call| {
                if call.kind == CallKind::Sync {
                    fs.upgrade().unwrap().fs.fail_at(call.index, Fault::Io);
                }
            });
            let committers = [(); 2].map(|()| rig.spawn(|rig| rig.commit(BUFFERED)));
            rig.log.sealed_segments().unwrap_err();
            let committed =
                committers.into_iter().flat_map(|thread| thread.join().unwrap()).count();
            assert_eq!((rig.published(), rig.in_cache()), (1 + committed as u64, rig.published()));
        });
    }

    #[test]
    fn closing_stores_exactly_the_frames_that_were_accepted() {
        model(2, || {
            let rig = Rig::new(ROOMY_SEGMENT_BYTES);
            let committers = [SYNC, BUFFERED].map(|sync| rig.spawn(move |rig| rig.commit(sync)));
            rig.log.close().unwrap();
            let on_disk = rig.on_disk();
            let outcomes = committers.map(|committer| committer.join().unwrap());
            assert!(
                outcomes.iter().all(|outcome| matches!(outcome, Ok(_) | Err(ErrorKind::Closed)))
            );
            assert_eq!(outcomes.iter().flatten().count() as u64, on_disk);
        });
    }

    #[test]
    fn sealing_and_flushing_race_safely_with_rotation() {
        model(2, || {
            let rig = Rig::new(1);
            let committer = rig.spawn(|rig| rig.commit(SYNC));
            let sealer = rig.spawn(|rig| {
                let sealed = rig.log.sealed_segments().unwrap();
                let last = sealed.last().map_or(0, |info| info.last_sequence);
                assert!(rig.on_disk() >= last && rig.published() >= last);
            });
            let sequence = rig.commit(BUFFERED).unwrap();
            rig.log.flush().unwrap();
            assert!(rig.on_disk() >= sequence);
            committer.join().unwrap().unwrap();
            sealer.join().unwrap();
        });
    }
}
