//! Clients run random list-append transactions on every member, while links are cut and delayed, and
//! members are killed, lose power and are replaced. Afterwards no acknowledged commit may be missing,
//! the members must be equal, and the engine's history checker must find no anomaly.
//!
//! The seed picks the transactions and the faults. How they interleave is up to the scheduler.
//! `PENTIMENTO_RUNS` says how many seeds to try.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use fastrand::Rng;
use pentimento::testing::SimFileSystem;
use pentimento::{Db, Error, ErrorKind, Result, SerializableMode, Table, Transaction, TxOptions};
use pentimento_replication::Replica;
use pentimento_replication::testing::Topic;

use crate::anomaly::anomalies;
use crate::basics::{eventually, seed, setting};
use crate::harness::{Group, Setup, address_of, block_on};
use crate::history::{Key, List, Promise, Read, Saw, Tick, Tx, Write};

const KEYS: Key = 12;
const CLIENTS: usize = 6;
const FAULTS: usize = 12;
/// How many transactions the clients try between one fault and the next.
const ATTEMPTS_PER_FAULT: u32 = 600;

struct Run {
    group: Group,
    size: u64,
    mode: SerializableMode,
    clock: AtomicU32,
    attempts: AtomicU32,
    acknowledged: AtomicU32,
    is_over: AtomicBool,
}

/// A transaction as its client saw it.
struct Attempt {
    tx: Tx,
    failure: Option<ErrorKind>,
}

impl Run {
    fn tick(&self) -> Tick {
        self.clock.fetch_add(1, SeqCst)
    }

    fn client(&self, mut rng: Rng) -> Vec<Attempt> {
        let (mut attempts, mut leader) = (Vec::new(), 1);
        while !self.is_over.load(SeqCst) {
            let read_only = rng.u8(..4) == 0;
            let id = if read_only || rng.u8(..10) == 0 { rng.u64(1..=self.size) } else { leader };
            let mut tx = Tx { label: format!("on member {id}"), ..Tx::default() };
            let outcome = self.group.try_member(id).map(|member| match read_only {
                true => self.read(&member, &mut tx, &mut rng),
                false => self.write(member.db(), &mut tx, &mut rng),
            });
            self.attempts.fetch_add(1, SeqCst);
            let failure = outcome.as_ref().and_then(|it| it.as_ref().err());
            failure.inspect(|error| self.check_failure(error, read_only));
            if outcome.is_none() || failure.is_some_and(|error| !error.is_retryable()) {
                leader = failure.and_then(Error::leader).unwrap_or_else(|| rng.u64(1..=self.size));
                std::thread::park_timeout(Duration::from_millis(2));
            }
            attempts.push(Attempt { tx, failure: failure.map(Error::kind) });
        }
        attempts
    }

    fn check_failure(&self, error: &Error, read_only: bool) {
        use ErrorKind::*;
        let is_expected = match error.kind() {
            // These are of a member that has crashed, or is cut off.
            Closed | Io | TimedOut | NotLeader => true,
            // A barrier on a member that is being replaced.
            IllegalState => {
                read_only && ["no group", "removed"].iter().any(|it| error.to_string().contains(it))
            }
            OutcomeUnknown | Deadlock | WriteConflict => !read_only,
            SerializationFailure => self.mode == SerializableMode::Detector,
            _ => false,
        };
        assert!(is_expected, "{error:?}");
    }

    /// Reads a stretch of keys, and records each.
    fn scan(
        &self,
        tx: &Transaction,
        lists: &Table<Key, List>,
        keys: std::ops::Range<Key>,
        log: &mut Tx,
    ) -> Result<List> {
        let at = self.tick();
        let mut rows = match keys.len() {
            1 => Vec::from_iter(tx.get(lists, keys.start)?.map(|list| (keys.start, list))),
            _ => tx.range(lists, keys.clone()).collect::<Result<_>>()?,
        };
        let window = at..self.tick();
        for key in keys {
            let saw = rows
                .iter()
                .find(|row| row.0 == key)
                .map_or(Saw::ABSENT, |row| Saw::List(row.1.clone()));
            log.reads.push(Read { key, saw, promise: Promise::Locked, at, window: window.clone() });
        }
        Ok(rows.pop().map(|row| row.1).unwrap_or_default())
    }

    fn write(&self, db: &Db, log: &mut Tx, rng: &mut Rng) -> Result<()> {
        let (lists, receipts) =
            (db.table("lists")?.typed(), db.table("receipts")?.typed::<Tick, u8>());
        let (start, tx) = (self.tick(), db.begin()?);
        (log.begin, log.serializable) = (start..self.tick(), true);
        let body = (0..rng.u8(1..=4)).try_for_each(|_| {
            let key = rng.u8(..KEYS);
            if rng.u8(..3) == 0 {
                return self.scan(&tx, &lists, key..KEYS.min(key + rng.u8(1..4)), log).map(drop);
            }
            let mut list = self.scan(&tx, &lists, key..key + 1, log)?;
            list.drain(..list.len().saturating_sub(3));
            list.push(self.tick());
            let value = Some(list).filter(|_| rng.u8(..8) > 0);
            match &value {
                Some(list) => tx.put(&lists, key, list)?,
                None if tx.delete(&lists, key)? => {}
                None => return Ok(()),
            }
            log.writes.push(Write { key, value, at: self.tick(), undone_at: None });
            // The receipt shows later whether a commit of unknown outcome took effect.
            tx.put(&receipts, start, 0)
        });
        let ending = self.tick();
        let outcome = body.and_then(|()| tx.commit());
        (log.end, log.committed) = (ending..self.tick(), outcome.is_ok());
        self.acknowledged.fetch_add((log.committed && !log.writes.is_empty()).into(), SeqCst);
        if self.mode == SerializableMode::Detector {
            log.first_updater_wins = true;
            Self::at_one_moment(log, start);
        }
        if !log.committed {
            // Only its commit would have shown that its member still led.
            log.reads.iter_mut().for_each(|read| read.window.start = 0);
        }
        outcome
    }

    /// Makes the reads those of a snapshot that is no older than `oldest`.
    fn at_one_moment(log: &mut Tx, oldest: Tick) {
        for read in &mut log.reads {
            (read.promise, read.window) = (Promise::View(0), oldest..log.begin.end);
        }
    }

    fn read(&self, member: &Replica, log: &mut Tx, rng: &mut Rng) -> Result<()> {
        let (db, mut oldest) = (member.db(), 0);
        if rng.u8(..4) == 0 {
            oldest = self.tick();
            block_on(member.read_barrier())?;
        }
        let Some(lists) = db.open_table("lists")? else { return Ok(()) };
        // This one is usable only on a member that has led since it began.
        let (witness, start) = (db.begin()?, self.tick());
        let tx = db.begin_with(TxOptions::new().read_only())?;
        log.begin = start..self.tick();
        let outcome = self.scan(&tx, &lists.typed(), 0..KEYS, log).and_then(|_| tx.commit());
        (log.end, log.committed) = (self.tick()..self.tick(), outcome.is_ok());
        // A leader's detector cannot see another member's reads, so those promise only `Snapshot`.
        log.serializable = self.mode == SerializableMode::Locks || witness.savepoint().is_ok();
        Self::at_one_moment(log, oldest);
        outcome
    }

    fn leader(&self) -> Option<u64> {
        let leaders = self.group.ids().into_iter().filter(|&id| self.group.leads(id));
        leaders.max_by_key(|&id| self.group.member(id).status().term())
    }

    fn let_clients_try(&self, attempts: u32) {
        let until = self.attempts.load(SeqCst) + attempts;
        eventually("the clients have tried", || self.attempts.load(SeqCst) >= until);
    }

    fn cause_fault(&self, rng: &mut Rng) {
        let (group, network) = (&self.group, &self.group.network);
        let (anyone, hits_leader, mut choices) =
            (rng.u64(1..=self.size), rng.u8(..3) > 0, rng.fork());
        let (victim, next) =
            self.leader().filter(|_| hits_leader).map_or((anyone, anyone), |it| (it, anyone));
        let crash = [SimFileSystem::kill, SimFileSystem::power_cut][rng.usize(..2)];
        match rng.u8(..11) {
            0 | 1 => network.isolate(victim),
            // It is heard, but hears nothing.
            2 => network.lose(move |_, to, _| to == victim),
            3 => network.lose(move |from, to, _| {
                [victim, next].contains(&from) != [victim, next].contains(&to)
            }),
            4 => network.delay(move |_, _, _| {
                (choices.u8(..30) > 0).then(|| Duration::from_millis(choices.u64(..40)))
            }),
            5 | 6 => group.crash(victim, crash),
            7 => group.ids().into_iter().for_each(|id| group.crash(id, SimFileSystem::power_cut)),
            8 => group.shut_down(victim),
            9 => self.wipe(victim),
            _ => self.replace(victim),
        }
    }

    /// Takes a member's disk away, if all have caught up, and waits until the leader has taken it back.
    fn wipe(&self, id: u64) {
        let is_whole = || {
            let votes_in_all = |id| {
                let member = self.group.member(id);
                block_on(member.read_barrier()).is_ok()
                    && member.status().members().iter().filter(|it| it.is_voter()).count() as u64
                        == self.size
            };
            (1..=self.size).all(votes_in_all)
        };
        eventually("the group is whole", is_whole);
        self.group.crash(id, |_| SimFileSystem::new(0));
        self.group.start(id);
        eventually("it is taken back", is_whole);
    }

    /// Removes a member, and adds it again with an empty disk.
    fn replace(&self, id: u64) {
        let on_leader = |change: &dyn Fn(&Replica) -> Result<()>| {
            eventually("the change is made", || {
                self.leader().is_some_and(|it| change(&self.group.member(it)).is_ok())
            });
        };
        on_leader(&|leader| match leader.status().members().iter().any(|it| it.id() == id) {
            true => block_on(leader.remove_member(id)),
            false => block_on(leader.read_barrier()),
        });
        self.group.crash(id, |_| SimFileSystem::new(0));
        self.group.start(id);
        on_leader(&|leader| block_on(leader.add_member(id, address_of(id))));
    }

    fn mend(&self) {
        self.group.network.heal();
        (1..=self.size)
            .filter(|&id| self.group.try_member(id).is_none())
            .for_each(|id| drop(self.group.start(id)));
    }

    fn cause_faults(&self, rng: &mut Rng) {
        for _ in 0..FAULTS {
            self.cause_fault(rng);
            self.let_clients_try(rng.u32(..ATTEMPTS_PER_FAULT));
            self.mend();
            // A third of the faults strike a group that has not recovered from the last.
            if rng.u8(..3) > 0 {
                let until = self.acknowledged.load(SeqCst) + 30;
                eventually("commits resume", || self.acknowledged.load(SeqCst) >= until);
            }
        }
    }
}

/// Ends the clients even if the faults end in a panic.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn simulate(mode: SerializableMode, seed: u64) {
    let (mut rng, size) = (Rng::with_seed(seed), if seed.is_multiple_of(3) { 5 } else { 3 });
    let replica = |it: pentimento_replication::ReplicaBuilder| {
        it.majority_timeout(Duration::from_millis(500)).max_log_bytes(8 << 10)
    };
    let group = Group::founded(size, Setup { db: Db::builder().serializable(mode), replica, seed });
    let (clock, attempts, acknowledged, is_over) = Default::default();
    let run = Run { group, size, mode, clock, attempts, acknowledged, is_over };
    run.tick();
    let mut attempts: Vec<Attempt> = std::thread::scope(|scope| {
        let (run, ending) = (&run, Ending(&run.is_over));
        let clients =
            [(); CLIENTS].map(|()| rng.fork()).map(|rng| scope.spawn(move || run.client(rng)));
        eventually("commits begin", || run.acknowledged.load(SeqCst) > 0);
        run.cause_faults(&mut rng);
        drop(ending);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    // After one more commit, no earlier one can still take effect.
    eventually("it commits", || {
        run.leader()
            .is_some_and(|id| run.group.db(id).begin().and_then(Transaction::commit).is_ok())
    });
    for id in 1..=size {
        eventually("it catches up", || block_on(run.group.member(id).read_barrier()).is_ok());
    }
    let all = Vec::from_iter((1..=size).map(|id| crate::harness::contents(&run.group.db(id))));
    assert!(all.iter().all(|it| *it == all[0]), "seed {seed}: the members differ");
    let receipts = run.group.db(1).table("receipts").unwrap().typed::<Tick, u8>();
    let receipts = BTreeSet::from_iter(receipts.iter().map(|row| row.unwrap().0));
    let mut unknown = [0, 0];
    for Attempt { tx, failure } in attempts.iter_mut().filter(|it| !it.tx.writes.is_empty()) {
        let took_effect = receipts.contains(&tx.begin.start);
        if *failure == Some(ErrorKind::OutcomeUnknown) {
            (tx.committed, tx.end.end) = (took_effect, Tick::MAX);
            unknown[usize::from(took_effect)] += 1;
        }
        assert_eq!(took_effect, tx.committed, "seed {seed}: {failure:?}, {tx:?}");
    }
    let (mut audit, all_applied) = (Tx::default(), run.tick());
    eventually("it is audited", || run.read(&run.group.member(1), &mut audit, &mut rng).is_ok());
    Run::at_one_moment(&mut audit, all_applied);
    let history = Vec::from_iter(attempts.into_iter().map(|it| it.tx).chain([audit]));
    if let Some(anomaly) = anomalies(&history, &[]).first() {
        panic!("seed {seed}: {}", anomaly.explain(&history));
    }
    let pieces: usize = (1..=size).map(|id| run.group.network.delivered(id, Topic::Snapshot)).sum();
    println!(
        "{mode:?}, seed {seed}, {size} members: {} transactions, {:?} acknowledged, {} of unknown \
         outcome lost and {} kept, {} terms, {pieces} pieces of snapshots",
        history.len(),
        run.acknowledged,
        unknown[0],
        unknown[1],
        run.group.member(1).status().term(),
    );
}

fn simulate_many(mode: SerializableMode, offset: u64) {
    let first = seed() + offset;
    (first..first + setting("PENTIMENTO_RUNS").unwrap_or(2)).for_each(|seed| simulate(mode, seed));
}

#[test]
fn a_group_under_faults_is_serializable_with_locks() {
    simulate_many(SerializableMode::Locks, 0);
}

#[test]
fn a_group_under_faults_is_serializable_with_the_detector() {
    simulate_many(SerializableMode::Detector, 2);
}
