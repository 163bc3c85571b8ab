//! Runs one random transaction, and writes down what it saw and what its level promised.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use fastrand::Rng;
use pentimento::{Bytes, ErrorKind, Index, Result, Savepoint};

use crate::common::{AnyTransaction, Api, Locking, Medium, Mode, Store};
use crate::history::{COLOURS, Key, List, Promise, Read, Saw, Test, Tick, Tx, Write};

/// What the clients of one round share.
pub struct Round<'a> {
    pub store: &'a Store,
    pub keys: Key,
    pub clock: AtomicU32,
    /// Whether writes to the disk sometimes find no room.
    pub is_short_of_space: bool,
    /// An index by colour, in the rounds that have one from their start.
    pub index: Option<Index<u32>>,
    /// The greatest number that the sequence has given.
    pub last_number: AtomicU64,
}

impl Round<'_> {
    fn tick(&self) -> Tick {
        self.clock.fetch_add(1, Ordering::SeqCst)
    }

    /// The call's result, and ticks from before and after it.
    pub fn timed<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<(T, Range<Tick>)> {
        let start = self.tick();
        Ok((call()?, start..self.tick()))
    }

    pub fn random_transaction(&self, mode: Mode, rng: &mut Rng) -> Tx {
        let read_only = rng.u8(..5) == 0;
        // A read-only transaction is safe with no commit.
        let commits = rng.u8(..if read_only { 2 } else { 12 }) > 0;
        self.run(mode, read_only, commits, rng, |client| {
            (0..client.rng.u8(1..=5)).try_for_each(|_| client.random_step())
        })
    }

    /// Reads every key, so that the last versions are checked too.
    pub fn audit(&self, rng: &mut Rng) -> Tx {
        self.run(Mode::Snapshot, true, true, rng, |client| {
            client.scan(0..self.keys, Test::Present, false, usize::MAX, Locking::No)
        })
    }

    fn run(
        &self,
        mode: Mode,
        read_only: bool,
        commits: bool,
        rng: &mut Rng,
        body: impl FnOnce(&mut Client) -> Result<()>,
    ) -> Tx {
        let options = if read_only { mode.options().read_only() } else { mode.options() };
        // The attempts of a retrying scope take update locks.
        let begin = || match (Api::random(rng), rng.u8(..3)) {
            (api, 0) => api.begin(&self.store.db, options, Some(rng)),
            (api, attempt) => api.begin_attempt(&self.store.db, options, attempt == 2, rng),
        };
        let (tx, begin) = self.timed(begin).unwrap();
        let log = Tx {
            label: format!("{mode:?}{}", if read_only { " read-only" } else { "" }),
            begin,
            first_updater_wins: mode.keeps_snapshot(),
            serializable: Mode::SERIALIZABLE.contains(&mode),
            ..Tx::default()
        };
        let mut client =
            Client { round: self, rng, tx, mode, read_only, savepoints: vec![], views: 0, log };
        let result = body(&mut client);
        let Client { tx, mut log, .. } = client;
        let start = self.tick();
        let result = result.and_then(move |()| if commits { tx.commit() } else { Ok(()) });
        log.end = start..self.tick();
        log.committed = result.is_ok() && (commits || read_only);
        if let Err(error) = result {
            let may_fail = match error.kind() {
                ErrorKind::Deadlock => !read_only,
                ErrorKind::WriteConflict => !read_only && mode.keeps_snapshot(),
                ErrorKind::SerializationFailure => mode == Mode::Detector,
                ErrorKind::Io => self.is_short_of_space && !read_only,
                _ => false,
            };
            assert!(may_fail, "{} failed with {error:?}", log.label);
        }
        log
    }
}

pub struct Client<'a> {
    pub round: &'a Round<'a>,
    pub rng: &'a mut Rng,
    pub tx: AnyTransaction,
    pub mode: Mode,
    pub read_only: bool,
    savepoints: Vec<(Savepoint, Tick)>,
    /// Snapshots taken by its scans at `ReadCommitted`.
    pub views: u8,
    log: Tx,
}

impl Client<'_> {
    fn random_step(&mut self) -> Result<()> {
        self.disturb();
        let key = self.rng.u8(..self.round.keys);
        if self.rng.u8(..6) == 0 {
            return self.random_table_verb(key);
        }
        match self.rng.u8(..if self.read_only { 8 } else { 24 }) {
            0..4 => self.get(key).map(drop),
            4..8 => {
                let range = key..self.round.keys.min(key + self.rng.u8(1..=6));
                let colour = Test::Coloured(self.rng.u32(..COLOURS));
                let test = if self.rng.bool() { Test::Present } else { colour };
                let limit = if self.rng.bool() { usize::MAX } else { self.rng.usize(1..=2) };
                let backward = self.rng.bool();
                let locking = match self.rng.u8(..12) {
                    _ if self.read_only => Locking::No,
                    0 => Locking::ForUpdate,
                    1 => Locking::ForShare,
                    2 => Locking::SkipLocked,
                    3 => Locking::ShareSkipLocked,
                    _ => Locking::No,
                };
                self.scan(range, test, backward, limit, locking)
            }
            8..12 => {
                let list = self.get(key)?;
                self.disturb();
                self.append(key, list)
            }
            12..14 => {
                let list = self.locking_get(key, |tx, table, key| tx.get_for_update(table, key))?;
                self.append(key, list)
            }
            14 => self.locking_get(key, |tx, table, key| tx.get_for_share(table, key)).map(drop),
            15..17 => self.append(key, List::new()),
            17 => self.insert(key),
            18..20 => self.delete(key),
            20 if self.rng.u8(..8) == 0 => self.drop_and_undo(),
            _ => self.savepoint_step(key),
        }
    }

    /// Lets other threads in, of which two cores would otherwise run few at once, and on disk
    /// moves the rows about.
    fn disturb(&mut self) {
        let store = self.round.store;
        let on_disk = store.medium != Medium::Memory;
        store.between_steps();
        let tolerate = |error| assert!(self.round.is_short_of_space, "{error:?}");
        match self.rng.u8(..) {
            0..8 if on_disk => store.db.evict_all().unwrap_or_else(tolerate),
            8 if on_disk => store.db.merge_files().unwrap_or_else(tolerate),
            9..13 if on_disk => store.db.warm_up().unwrap(),
            13 => store.db.collect_garbage(),
            14 if self.rng.u8(..16) == 0 => store.db.defragment(),
            15 if self.rng.u8(..4) == 0 => store.db.compact().unwrap_or_else(tolerate),
            224.. => std::thread::yield_now(),
            _ => {}
        }
    }

    fn reads_snapshot(&self) -> bool {
        self.mode.keeps_snapshot() || (self.read_only && self.mode.locks_reads())
    }

    /// Records a read, which at a snapshot level has that snapshot's promise and no other.
    pub fn record(&mut self, key: Key, saw: Saw, promise: Promise, window: Range<Tick>) {
        let at = window.start;
        let (promise, window) = match self.reads_snapshot() {
            true => (Promise::View(0), self.log.begin.clone()),
            false => (promise, window),
        };
        self.log.reads.push(Read { key, saw, promise, at, window });
    }

    /// The promise of a plain read.
    pub fn promise(&self, saw: &Saw) -> Promise {
        match (self.mode, saw) {
            (Mode::ReadUncommitted, _) => Promise::Dirty,
            (Mode::Locks, _) | (Mode::RepeatableRead, Saw::List(_)) => Promise::Locked,
            _ => Promise::Committed,
        }
    }

    fn get(&mut self, key: Key) -> Result<List> {
        let (value, window) = self.round.timed(|| self.tx.get(&self.round.store.table, [key]))?;
        let saw = observation(&value);
        self.record(key, saw.clone(), self.promise(&saw), window);
        Ok(decode(&value.unwrap_or_default()))
    }

    pub fn locking_get(
        &mut self,
        key: Key,
        get: fn(&AnyTransaction, &pentimento::Table, [Key; 1]) -> Result<Option<Bytes>>,
    ) -> Result<List> {
        let (value, window) = self.round.timed(|| get(&self.tx, &self.round.store.table, [key]))?;
        self.record(key, observation(&value), Promise::Locked, window);
        Ok(decode(&value.unwrap_or_default()))
    }

    fn scan(
        &mut self,
        range: Range<Key>,
        test: Test,
        backward: bool,
        limit: usize,
        locking: Locking,
    ) -> Result<()> {
        let index = self.round.index.as_ref().filter(|_| self.rng.bool());
        let asks_for_range = self.rng.bool();
        let range = match (test, index) {
            (Test::Coloured(_), Some(_)) => 0..self.round.keys,
            _ => range,
        };
        let (table, bounds) = (&self.round.store.table, [range.start]..[range.end]);
        let (mut scan, mut making) = self.round.timed(|| {
            Ok(locking.apply(match (test, index) {
                (Test::Present, _) => self.tx.range(table, bounds),
                (Test::Coloured(colour), Some(index)) if asks_for_range => {
                    self.tx.index_range(index, colour..=colour)
                }
                (Test::Coloured(colour), Some(index)) => self.tx.index_get(index, colour),
                _ => self.tx.range_where(table, bounds, move |_, v| test.passes(Some(&decode(v)))),
            }))
        })?;
        let mut keys: Vec<Key> = if backward { range.rev().collect() } else { range.collect() };
        let mut seen = Vec::new();
        for steps in 0..limit {
            if self.rng.u8(..32) == 0 {
                std::thread::yield_now();
            }
            let step = || if backward { scan.next_back() } else { scan.next() }.transpose();
            let (row, window) = self.round.timed(step)?;
            // Making a task's scan cannot wait for a `clear` to commit, so its first step may start it.
            if steps == 0 && matches!(self.tx, AnyTransaction::Async(..)) {
                making.end = window.end;
            }
            // A row's place is locked only once the scan has reached it, but may be read sooner.
            let window = making.start..window.end;
            let passed = row.as_ref().map_or(keys.len(), |(key, _)| {
                keys.iter().position(|k| *key == [*k][..]).expect("a row out of order or range")
            });
            seen.extend(keys.drain(..passed).map(|k| (k, Saw::Test(test, false), window.clone())));
            let Some((_, value)) = row else { break };
            assert!(test.passes(Some(&decode(&value))), "a row that does not match");
            seen.push((keys.remove(0), Saw::List(decode(&value)), window));
        }
        drop(scan);
        self.views += 1;
        for (key, saw, window) in seen {
            if locking != Locking::No && matches!(saw, Saw::List(_)) {
                self.record(key, saw, Promise::Locked, window);
            } else if matches!(locking, Locking::SkipLocked | Locking::ShareSkipLocked) {
                // Nothing is promised of the keys that it passed.
            } else if self.mode == Mode::ReadCommitted && locking == Locking::No {
                self.record(key, saw, Promise::View(self.views), making.clone());
            } else {
                let promise = self.promise(&saw);
                self.record(key, saw, promise, window);
            }
        }
        Ok(())
    }

    /// The list with a new element, which no other write has.
    pub fn extended(&mut self, mut list: List) -> List {
        list.push(self.round.tick() * COLOURS + self.rng.u32(..COLOURS));
        list
    }

    pub fn wrote(&mut self, key: Key, value: Option<List>) {
        self.log.writes.push(Write { key, value, at: self.round.tick(), undone_at: None });
    }

    fn append(&mut self, key: Key, list: List) -> Result<()> {
        let list = self.extended(list);
        let result = self.tx.put(&self.round.store.table, [key], encode(&list));
        // If it failed, the transaction ends, but a dirty read may have seen it.
        self.wrote(key, Some(list));
        result
    }

    fn insert(&mut self, key: Key) -> Result<()> {
        let list = self.extended(List::new());
        let insert = || match self.tx.insert(&self.round.store.table, [key], encode(&list)) {
            Err(error) if error.kind() == ErrorKind::DuplicateKey => Ok(true),
            result => result.map(|()| false),
        };
        let inserted = self.round.timed(insert);
        let (present, window) = inserted.inspect_err(|_| self.wrote(key, Some(list.clone())))?;
        let saw = Saw::Test(Test::Present, present);
        if !present {
            self.record(key, saw, Promise::Locked, window);
            self.wrote(key, Some(list));
        } else if self.mode != Mode::Snapshot {
            // A duplicate is found in the latest state. Only `Snapshot` may commit after finding
            // one that its snapshot lacks.
            let at = window.start;
            self.log.reads.push(Read { key, saw, promise: Promise::Locked, at, window });
        }
        Ok(())
    }

    fn delete(&mut self, key: Key) -> Result<()> {
        let deleted = self.round.timed(|| self.tx.delete(&self.round.store.table, [key]));
        let (present, window) = deleted.inspect_err(|_| self.wrote(key, None))?;
        self.record(key, Saw::Test(Test::Present, present), Promise::Locked, window);
        if present {
            self.wrote(key, None);
        }
        Ok(())
    }

    /// Waits for the whole table, and must leave no trace of that.
    fn drop_and_undo(&mut self) -> Result<()> {
        let savepoint = self.tx.savepoint()?;
        self.tx.rename_table(self.round.store.table.name(), "doomed")?;
        assert!(self.tx.drop_table("doomed")?);
        self.disturb();
        self.tx.rollback_to(&savepoint)?;
        self.tx.release(savepoint)
    }

    fn savepoint_step(&mut self, key: Key) -> Result<()> {
        if self.savepoints.is_empty() || self.rng.u8(..4) == 0 {
            self.savepoints.push((self.tx.savepoint()?, self.round.tick()));
            let list = self.get(key)?;
            self.append(key, list)?;
            if self.rng.bool() {
                return Ok(());
            }
            self.random_step()?;
        }
        let Some(last) = self.savepoints.len().checked_sub(1) else { return Ok(()) };
        self.savepoints.truncate(self.rng.usize(..=last) + 1);
        let (savepoint, set_at) = self.savepoints.pop().unwrap();
        if self.rng.u8(..4) == 0 {
            return self.tx.release(savepoint);
        }
        self.tx.rollback_to(&savepoint)?;
        self.savepoints.push((savepoint, set_at));
        let now = self.round.tick();
        for write in self.log.writes.iter_mut().filter(|write| write.at > set_at) {
            write.undone_at.get_or_insert(now);
        }
        if !self.mode.locks_reads() {
            let freed = |read: &&mut Read| read.at > set_at && read.promise == Promise::Locked;
            self.log.reads.iter_mut().filter(freed).for_each(|r| r.promise = Promise::Committed);
        }
        Ok(())
    }
}

pub fn observation(value: &Option<Bytes>) -> Saw {
    value.as_ref().map_or(Saw::ABSENT, |value| Saw::List(decode(value)))
}

pub fn encode(list: &List) -> Vec<u8> {
    list.iter().flat_map(|element| element.to_le_bytes()).collect()
}

pub fn decode(bytes: &[u8]) -> List {
    bytes.chunks(4).map(|chunk| u32::from_le_bytes(chunk.try_into().unwrap())).collect()
}
