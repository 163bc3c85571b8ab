//! A seeded workload, crashed or failed at each of its I/O calls, and again while it recovers.

use fastrand::Rng;
use pentimento_base::{Durability, ErrorKind, Result};
use pentimento_wal::fs::{CallKind, Fault, SimFileSystem};
use pentimento_wal::{Log, LogOptions, MappedWrite, Recovery, Sink, Start, Streamed};

use crate::support::{BUFFERED, DEFERRED, Published, SYNC, create_with, payloads};

const SEGMENT_BYTES: u64 = 2048;
const STEPS: usize = 40;

/// The log's owner, and what it has been promised.
#[derive(Clone, Default)]
struct Owner {
    /// Stands for a manifest that is replaced atomically.
    start: Option<Start>,
    /// Every payload that may be in the log, from sequence one.
    history: Vec<Vec<u8>>,
    /// The last commit that succeeded.
    published: usize,
    /// How many must survive a killed process, and how many a power cut.
    acknowledged: usize,
    durable: usize,
}

impl Owner {
    /// Opens the log, works for some steps, and closes it.
    fn run(&mut self, fs: &SimFileSystem, seed: u64, steps: usize) -> Result<()> {
        let log = self.open(fs)?;
        let mut rng = Rng::with_seed(seed);
        (0..steps).try_for_each(|_| self.step(&log, &mut rng))?;
        log.close().map(|()| self.note_all_durable())
    }

    fn step(&mut self, log: &Log, rng: &mut Rng) -> Result<()> {
        match rng.u8(..16) {
            0 => log.flush().map(|()| self.note_all_durable()),
            1 => log.rotate(),
            2 => self.checkpoint(log),
            3..7 => self.commit(log, rng, SYNC),
            7..12 => self.commit(log, rng, DEFERRED),
            // The first of a run may map the file for the others.
            _ => (0..3).try_for_each(|_| self.commit(log, rng, BUFFERED)),
        }
    }

    fn note_all_durable(&mut self) {
        self.acknowledged = self.acknowledged.max(self.published);
        self.durable = self.acknowledged;
    }

    fn open(&mut self, fs: &SimFileSystem) -> Result<Log> {
        let options = LogOptions::new(SEGMENT_BYTES);
        let Some(start) = self.start else {
            let log = create_with(fs, options, Published::default())?;
            self.start = Some(Start::FIRST);
            return Ok(log);
        };
        let recovery = Recovery::scan(fs.root(), start)?;
        let recovered = recovery.last_sequence() as usize;
        let log = recovery.into_log(options, Published::default())?;
        self.history.truncate(recovered);
        (self.published, self.acknowledged, self.durable) = (recovered, recovered, recovered);
        Ok(log)
    }

    /// Commits a batch of one to three frames.
    fn commit(&mut self, log: &Log, rng: &mut Rng, durability: Durability) -> Result<()> {
        let first = self.history.len();
        // Of several deferred frames, some could succeed and the others fail.
        let frames = if durability == DEFERRED { 1 } else { rng.usize(1..=3) };
        // So could a stored frame and those after it.
        let mapped_write = if frames == 1 { MappedWrite::Allowed } else { MappedWrite::Forbidden };
        for _ in 0..frames {
            let limit = if rng.u8(..16) == 0 { 2 * SEGMENT_BYTES as usize } else { 300 };
            let mut payload = vec![0; rng.usize(..limit)];
            rng.fill(&mut payload);
            // A streamed frame is written at once, so no other may be waiting to be withdrawn.
            let is_streamed = frames == 1 && rng.bool();
            let pieces = &|sink: &mut Sink| payload.chunks(200).for_each(sink);
            let streamed = Streamed { pieces, make_room: &|bytes| bytes % 2 == 0 };
            let sequence = match is_streamed {
                true => log.append_streamed(streamed, durability, |_| ())?,
                false => log.append(&payload, durability, mapped_write, |_| ())?,
            };
            assert_eq!(sequence, self.history.len() as u64 + 1);
            self.history.push(payload);
        }
        let mut withdrawn = 0;
        let wait = |index| log.wait_published(index as u64 + 1, || withdrawn += 1);
        let outcomes: Vec<_> = (first..self.history.len()).map(wait).collect();
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            if withdrawn > 0 {
                assert_eq!((error.kind(), first + withdrawn), (ErrorKind::Io, self.history.len()));
                self.history[first..].fill(Vec::new());
                return Err(error);
            }
            if error.kind() != ErrorKind::OutcomeUnknown {
                self.history.truncate(first);
            }
            assert_eq!(
                log.append(b"", durability, MappedWrite::Allowed, |_| ()).unwrap_err().kind(),
                ErrorKind::Io
            );
            return Err(error);
        }
        self.published = self.history.len();
        if durability != DEFERRED {
            self.acknowledged = self.history.len();
        }
        if durability == SYNC {
            self.durable = self.acknowledged;
        }
        Ok(())
    }

    fn checkpoint(&mut self, log: &Log) -> Result<()> {
        let sealed = log.sealed_segments()?;
        self.durable =
            self.durable.max(sealed.last().map_or(0, |last| last.last_sequence as usize));
        let Some(oldest) = sealed.first() else { return Ok(()) };
        for frame in log.read_segment(oldest)?.frames() {
            assert_eq!(frame.payload, self.history[frame.sequence as usize - 1]);
        }
        self.start = Some(oldest.next_start());
        log.remove_before(oldest.next_start())
    }

    /// Whether the log holds a prefix of the history, of at least `must_exist` commits.
    fn check(&self, fs: &SimFileSystem, must_exist: usize) -> Result<(), String> {
        let Some(start) = self.start else { return Ok(()) };
        let recovery = Recovery::scan(fs.root(), start).map_err(|e| e.to_string())?;
        let recovered = recovery.last_sequence() as usize;
        if recovered < must_exist {
            return Err(format!("{recovered} commits are left of {must_exist}"));
        }
        if self.history.get(start.sequence as usize - 1..recovered) != Some(&payloads(&recovery)) {
            return Err(format!("the {recovered} commits are not a prefix of the history"));
        }
        Ok(())
    }

    /// What a power cut leaves, checked.
    fn after_power_cut(&self, fs: &SimFileSystem, case: &str) -> (Self, SimFileSystem) {
        let image = fs.power_cut();
        assert_eq!(self.check(&image, self.durable), Ok(()), "power cut: {case}");
        (Self { acknowledged: self.durable, ..self.clone() }, image)
    }

    /// What a killed process leaves, checked.
    fn after_kill(&self, fs: &SimFileSystem, case: &str) -> (Self, SimFileSystem) {
        let image = fs.kill();
        assert_eq!(self.check(&image, self.acknowledged), Ok(()), "kill: {case}");
        (self.clone(), image)
    }

    /// Checks that the log takes new commits, and keeps them with those it recovered.
    fn carry_on(mut self, fs: &SimFileSystem, case: &str) {
        let log = self.open(fs).unwrap_or_else(|error| panic!("{case}: {error}"));
        self.commit(&log, &mut Rng::with_seed(fs.calls()), SYNC).expect(case);
        self.after_power_cut(fs, case);
    }
}

/// Odd seeds store their buffered frames.
fn disk(seed: u64, call: u64) -> SimFileSystem {
    let fs = SimFileSystem::new(seed << 32 | call);
    if seed % 2 == 1 { fs.with_mappings() } else { fs }
}

/// The calls that the workload makes when nothing goes wrong.
fn calls_of(seed: u64) -> Vec<CallKind> {
    let (untroubled, (sender, kinds)) = (disk(seed, 0), std::sync::mpsc::channel());
    untroubled.before_call(move |call| sender.send(call.kind).unwrap());
    Owner::default().run(&untroubled, seed, STEPS).unwrap();
    kinds.try_iter().collect()
}

#[test]
fn the_sweeps_meet_stores() {
    for seeds in [0..8, 10..14] {
        let stores = seeds.flat_map(calls_of).filter(|&kind| kind == CallKind::Store).count();
        assert!(stores >= 10, "{stores}");
    }
}

/// Runs the workload once for each of its calls, with `trouble` arranged for that call.
fn sweep(
    seed: u64,
    trouble: impl Fn(&SimFileSystem, u64),
    mut aftermath: impl FnMut(&Owner, &SimFileSystem, &str),
) {
    for (call, kind) in (0..).zip(calls_of(seed)) {
        let (mut owner, fs) = (Owner::default(), disk(seed, call));
        let case = format!("seed {seed}, call {call}");
        trouble(&fs, call);
        match owner.run(&fs, seed, STEPS) {
            Ok(()) => {
                // A write makes up for a store that fails.
                let made_up = u64::from(kind == CallKind::Store);
                assert!(fs.faults() == made_up && !fs.is_halted(), "unreported: {case}");
            }
            Err(error) => {
                let kind = error.kind();
                assert!(
                    matches!(kind, ErrorKind::Io | ErrorKind::OutcomeUnknown),
                    "{case}: {error}"
                );
            }
        }
        aftermath(&owner, &fs, &case);
    }
}

fn survives_either_restart(owner: &Owner, fs: &SimFileSystem, case: &str) {
    for restart in [Owner::after_kill, Owner::after_power_cut, Owner::after_power_cut] {
        let (owner, image) = restart(owner, fs, case);
        owner.carry_on(&image, case);
    }
}

#[test]
fn a_crash_at_any_call_leaves_a_prefix_with_every_promised_commit() {
    for seed in 0..8 {
        sweep(seed, SimFileSystem::halt_at, survives_either_restart);
    }
}

#[test]
fn a_fault_at_any_call_is_reported_and_loses_nothing() {
    for seed in 10..14 {
        sweep(seed, |fs, call| fs.fail_at(call, Fault::Io), survives_either_restart);
        sweep(seed, |fs, call| fs.fail_from(call, Fault::DiskFull), survives_either_restart);
    }
}

#[test]
fn a_shortage_at_any_call_refuses_only_what_meets_it_and_the_log_goes_on() {
    for (seed, fault) in [(40, Fault::NoSpace), (41, Fault::NoSpace), (42, Fault::NoDescriptors)] {
        let mut refusals = 0;
        for call in 0..150 {
            let (mut owner, fs) = (Owner::default(), disk(seed, call));
            let (case, mut rng) = (format!("seed {seed}, call {call}"), Rng::with_seed(seed));
            let log = owner.open(&fs).unwrap();
            fs.fail_from(fs.calls() + call, fault);
            for _ in 0..STEPS {
                if let Err(error) = owner.step(&log, &mut rng) {
                    assert_eq!((error.kind(), log.failure().is_none()), (ErrorKind::Io, true));
                    // A refused frame must not come back, whatever happens next.
                    owner.after_kill(&fs.copy(), &case);
                    owner.after_power_cut(&fs.copy(), &case);
                    refusals += 1;
                }
            }
            fs.heal();
            (0..10).try_for_each(|_| owner.step(&log, &mut rng)).expect(&case);
            owner.commit(&log, &mut rng, SYNC).expect(&case);
            survives_either_restart(&owner, &fs, &case);
        }
        assert!(refusals > 100, "{fault:?} was met only {refusals} times");
    }
}

/// Interrupts a reopening, and a little work after it, at each call in turn.
fn survives_troubled_recovery(owner: &Owner, fs: &SimFileSystem, case: &str) {
    let troubles = [SimFileSystem::halt_at, |fs: &SimFileSystem, call| fs.fail_at(call, Fault::Io)];
    for restart in [Owner::after_kill, Owner::after_power_cut] {
        let (owner, image) = restart(owner, fs, case);
        for trouble in troubles {
            for call in 0.. {
                let (mut owner, fs) = (owner.clone(), image.copy());
                trouble(&fs, call);
                if owner.run(&fs, call % 3, 1).is_ok() {
                    break;
                }
                survives_either_restart(&owner, &fs, &format!("{case}, then call {call}"));
            }
        }
    }
}

#[test]
fn recovery_from_a_crash_survives_trouble_at_any_of_its_calls() {
    sweep(20, SimFileSystem::halt_at, survives_troubled_recovery);
}

#[test]
fn recovery_from_a_fault_survives_trouble_at_any_of_its_calls() {
    sweep(21, |fs, call| fs.fail_at(call, Fault::Io), survives_troubled_recovery);
}

#[test]
fn leaving_out_either_kind_of_sync_is_noticed() {
    for kind in [CallKind::Sync, CallKind::SyncDir] {
        let mut losses = 0;
        let trouble = |fs: &SimFileSystem, call| {
            fs.ignore_syncs(move |sync| sync.kind == kind);
            fs.halt_at(call);
        };
        sweep(30, trouble, |owner, fs, _| {
            losses += usize::from(owner.check(&fs.power_cut(), owner.durable).is_err());
        });
        assert!(losses > 0, "{kind:?}");
    }
}
