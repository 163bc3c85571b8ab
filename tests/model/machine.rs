//! The engine and its model, stepped together. One transaction writes, while any number of
//! snapshots are held.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pentimento::testing::SimFileSystem;
use pentimento::{Bytes, Db, ErrorKind, Index, Savepoint, Table, Transaction, TxOptions};

use crate::common::{self, AnyTransaction, Api, Medium, Mode, fails};
use crate::followers::Followers;
use crate::index;
use crate::program::{Action, Key, Maintenance, Op, TABLES, Write};

pub type Map = BTreeMap<Bytes, Bytes>;
/// Every table's rows. A copy shares each map until one side changes it.
type State = [Rc<Map>; TABLES];

/// A transaction, and what it should see.
#[derive(Clone)]
pub struct View {
    pub tx: Rc<AnyTransaction>,
    pub state: State,
    /// False if the table's index is younger than the transaction.
    pub may_use_index: [bool; TABLES],
}

pub struct Machine {
    medium: Medium,
    mode: Mode,
    /// Picks each transaction's API, and which of its futures are dropped.
    rng: RefCell<Rng>,
    fs: SimFileSystem,
    db: Db,
    pub tables: [Table; TABLES],
    pub indexes: [Option<Index<(usize, usize)>>; TABLES],
    names: [String; TABLES],
    committed: State,
    /// Begun when it is first needed.
    writer: Option<View>,
    level: Mode,
    savepoints: Vec<(Savepoint, State)>,
    pub snapshots: Vec<View>,
    followers: Option<Followers>,
}

fn open(
    medium: Medium,
    mode: Mode,
    fs: &SimFileSystem,
    names: &[String; TABLES],
) -> (Db, [Table; TABLES]) {
    let db = medium.open(mode, fs, |it| medium.with_retention(it).lock_timeout(Duration::ZERO));
    let tables = names.each_ref().map(|name| db.table(name).unwrap());
    (db, tables)
}

impl Machine {
    pub fn new(medium: Medium, mode: Mode) -> Self {
        let fs = SimFileSystem::new(0).with_mappings();
        let names = std::array::from_fn(|table| table.to_string());
        let (db, tables) = open(medium, mode, &fs, &names);
        let (indexes, committed, savepoints, snapshots) = Default::default();
        Self {
            followers: Followers::of(&db, &fs, medium),
            medium,
            mode,
            rng: RefCell::new(Rng::with_seed(common::setting("PENTIMENTO_SEED").unwrap_or(1))),
            fs,
            db,
            tables,
            indexes,
            names,
            committed,
            writer: None,
            level: mode,
            savepoints,
            snapshots,
        }
    }

    pub fn apply(&mut self, &(table, ref action): &Op) {
        match action {
            Action::Write(write) => self.write(table, write),
            Action::Get(key) => self.get(table, &key.bytes()),
            &Action::LookUp(first, locking) => self.look_up(table, first, locking),
            Action::Scan(snapshot, span, locking, steps, end) => {
                let held = self.snapshots.len();
                let snapshot = snapshot.filter(|_| held > 0).map(|pick| pick.index(held));
                self.scan(table, snapshot, span, *locking, steps, *end);
            }
            &Action::End(commit, level) => {
                self.end(commit);
                self.level = level;
            }
            Action::HoldSnapshot => self.snapshots.push(self.snapshot()),
            Action::ReleaseSnapshot(_) if self.snapshots.is_empty() => {}
            Action::ReleaseSnapshot(pick) => {
                let view = self.snapshots.remove(pick.index(self.snapshots.len()));
                self.compare(&view);
            }
            &Action::Maintain(step) => self.maintain(step),
            Action::Follow => self.follow(),
            Action::RecreateTable => self.recreate(table),
            Action::ToggleIndex => self.toggle_index(table),
            &Action::RenameAndEnd(commit) => {
                let (from, to) = (self.names[table].clone(), format!("{}'", self.names[table]));
                self.writer().tx.rename_table(&from, &to).unwrap();
                self.end(commit);
                self.names[table] = if commit { to } else { from };
                assert_eq!(self.db.table_names().unwrap(), self.names);
            }
            &Action::DropAndEnd(commit) => {
                let name = self.names[table].clone();
                assert!(self.writer().tx.drop_table(&name).unwrap());
                self.end(commit);
                if commit {
                    self.create(table);
                    self.end_snapshots_older_than(table);
                }
            }
            &Action::ReplaceTable(commit) => self.replace(table, commit),
            &Action::Reopen(close) => self.reopen(close),
        }
        if self.medium == Medium::Evicted {
            self.maintain(Maintenance::Evict);
        }
    }

    pub fn finish(mut self) {
        self.end(true);
        self.reopen(true);
        self.compare(&self.snapshot());
        self.follow();
        self.followers.iter().for_each(|followers| followers.check_restores(&self.fs));
        // With no garbage left to count, the estimate of a table this small is exact.
        self.snapshots.clear();
        self.maintain(Maintenance::Compact);
        self.maintain(Maintenance::CollectGarbage);
        for (handle, rows) in self.tables.iter().zip(&self.committed) {
            assert_eq!(handle.approximate_len(), rows.len() as u64);
        }
    }

    fn follow(&mut self) {
        let tables = self.names.iter().cloned().zip(self.committed.iter().map(|it| Map::clone(it)));
        if let Some(followers) = &mut self.followers {
            followers.check(&self.db, tables.collect());
        }
    }

    pub fn writer(&mut self) -> &mut View {
        let view = self.writer.take().unwrap_or_else(|| self.begin(self.level.options()));
        self.writer.insert(view)
    }

    fn begin(&self, options: TxOptions) -> View {
        let rng = &mut *self.rng.borrow_mut();
        let tx = Rc::new(Api::random(rng).begin(&self.db, options, Some(rng)).unwrap());
        View { tx, state: self.committed.clone(), may_use_index: [true; TABLES] }
    }

    fn snapshot(&self) -> View {
        let levels = [Mode::Snapshot, Mode::RepeatableRead, self.mode];
        self.begin(levels[self.snapshots.len() % levels.len()].options().read_only())
    }

    pub fn end(&mut self, commit: bool) {
        self.savepoints.clear();
        if let Some(View { tx, state, .. }) = self.writer.take().filter(|_| commit) {
            Rc::into_inner(tx).unwrap().commit().unwrap();
            self.committed = state;
        }
    }

    /// What the open transaction should see of a table.
    fn rows(&mut self, table: usize) -> &mut Map {
        Rc::make_mut(&mut self.writer().state[table])
    }

    /// Puts or deletes a key.
    pub fn set(&mut self, table: usize, key: Bytes, value: Option<Bytes>) {
        let handle = self.tables[table].clone();
        let View { tx, state, .. } = self.writer();
        let map = Rc::make_mut(&mut state[table]);
        if let Some(value) = value {
            tx.put(&handle, &key, &value).unwrap();
            map.insert(key, value);
        } else {
            assert_eq!(tx.delete(&handle, &key).unwrap(), map.remove(&key).is_some(), "{key:?}");
        }
    }

    pub fn write(&mut self, table: usize, write: &Write) {
        let tx = self.writer().tx.clone();
        match *write {
            Write::Put(key, value) => self.set(table, key.bytes(), Some(value.bytes(key))),
            Write::Delete(key) => self.set(table, key.bytes(), None),
            Write::Insert(key, value) => {
                let result = tx.insert(&self.tables[table], key.bytes(), value.bytes(key));
                let map = Rc::make_mut(&mut self.writer().state[table]);
                match map.entry(key.bytes()) {
                    Entry::Occupied(_) => drop(fails(result, ErrorKind::DuplicateKey)),
                    Entry::Vacant(entry) => {
                        result.unwrap();
                        entry.insert(value.bytes(key));
                    }
                }
            }
            Write::Fill(first, count, stride, down, value) => {
                for i in 0..count {
                    let key = first.plus(stride * if down { count - 1 - i } else { i });
                    self.set(table, key.bytes(), Some(value.bytes(key)));
                }
            }
            Write::DeleteEach(first, count) => {
                (0..count).for_each(|i| self.set(table, first.plus(i).bytes(), None));
            }
            Write::Update(key, more) => {
                let change = |old: Option<Bytes>| {
                    Some([old.unwrap_or_default(), more?.bytes(key)].concat().into())
                };
                let new = tx.update(&self.tables[table], key.bytes(), change).unwrap();
                assert_eq!(new, change(self.rows(table).remove(&key.bytes())));
                self.rows(table).extend(new.map(|new| (key.bytes(), new)));
            }
            Write::Pop(true) => {
                assert_eq!(tx.pop_last(&self.tables[table]).unwrap(), self.rows(table).pop_last());
            }
            Write::Pop(false) => {
                assert_eq!(
                    tx.pop_first(&self.tables[table]).unwrap(),
                    self.rows(table).pop_first()
                );
            }
            Write::DeleteRange(start, end) => {
                let range = (start.map(Key::bytes), end.map(Key::bytes));
                let deleted = tx.delete_range(&self.tables[table], &range).unwrap();
                let expected = self.rows(table).extract_if(.., |key, _| range.contains(key));
                assert_eq!(deleted, expected.count() as u64);
            }
            Write::Clear => {
                tx.clear(&self.tables[table]).map(|()| self.rows(table).clear()).unwrap()
            }
            Write::DropAndUndo => {
                let savepoint = tx.savepoint().unwrap();
                let had_index = tx.drop_index(&self.tables[table], index::NAME).unwrap();
                assert_eq!(had_index, self.indexes[table].is_some());
                tx.rename_table(&self.names[table], "doomed").unwrap();
                assert!(tx.drop_table("doomed").unwrap() && !tx.drop_table("doomed").unwrap());
                fails(tx.get(&self.tables[table], ""), ErrorKind::TableDropped);
                tx.rollback_to(&savepoint).and_then(|()| tx.release(savepoint)).unwrap();
            }
            Write::Savepoint => {
                let state = self.writer().state.clone();
                self.savepoints.push((tx.savepoint().unwrap(), state));
            }
            Write::RollbackTo(_) | Write::Release(_) if self.savepoints.is_empty() => {}
            Write::RollbackTo(pick) => {
                self.savepoints.truncate(pick.index(self.savepoints.len()) + 1);
                let (savepoint, state) = self.savepoints.last().unwrap();
                tx.rollback_to(savepoint).unwrap();
                self.writer().state = state.clone();
            }
            Write::Release(pick) => {
                self.savepoints.truncate(pick.index(self.savepoints.len()) + 1);
                tx.release(self.savepoints.pop().unwrap().0).unwrap();
            }
        }
    }

    fn get(&mut self, table: usize, key: &Bytes) {
        let (writer, handle) = (self.writer().clone(), &self.tables[table]);
        for View { tx, state, .. } in self.snapshots.iter().chain([&writer]) {
            let (map, expected) = (&state[table], state[table].get(key));
            let owned = |(key, value): (&Bytes, &Bytes)| (key.clone(), value.clone());
            assert_eq!(tx.first(handle).unwrap(), map.first_key_value().map(owned));
            assert_eq!(tx.last(handle).unwrap(), map.last_key_value().map(owned));
            assert_eq!(tx.len(handle).unwrap(), map.len() as u64);
            assert_eq!(tx.is_empty(handle).unwrap(), map.is_empty());
            assert_eq!(tx.contains_key(handle, key).unwrap(), expected.is_some());
            assert_eq!(tx.get(handle, key).unwrap().as_ref(), expected, "{key:?}");
            assert_eq!(
                tx.get_with(handle, key, Bytes::copy_from_slice).unwrap().as_ref(),
                expected
            );
        }
        if self.medium == Medium::Memory {
            assert!(handle.approximate_len() >= self.committed[table].len() as u64);
        }
        let expected = writer.state[table].get(key);
        assert_eq!(writer.tx.get_for_share(handle, key).unwrap().as_ref(), expected, "{key:?}");
        assert_eq!(writer.tx.get_for_update(handle, key).unwrap().as_ref(), expected, "{key:?}");
    }

    /// Compares every row, by scan and by key, since those use different indexes.
    fn compare(&self, View { tx, state, .. }: &View) {
        for (handle, map) in self.tables.iter().zip(state) {
            let mut scan = tx.iter(handle).map(Result::unwrap);
            for (key, value) in map.iter() {
                assert_eq!(scan.next(), Some((key.clone(), value.clone())));
                assert_eq!(tx.get(handle, key).unwrap().as_ref(), Some(value), "{key:?}");
            }
            assert_eq!(scan.next(), None);
            assert_eq!(tx.iter(handle).try_count().unwrap(), map.len() as u64);
            assert_eq!(
                tx.iter(handle).nth_back(2).map(|row| row.unwrap().0).as_ref(),
                map.keys().nth_back(2)
            );
        }
    }

    pub fn maintain(&self, step: Maintenance) {
        match step {
            Maintenance::CollectGarbage => self.db.collect_garbage(),
            Maintenance::Checkpoint => self.db.checkpoint().unwrap(),
            Maintenance::Evict => self.db.evict_all().unwrap(),
            Maintenance::MergeFiles => self.db.merge_files().unwrap(),
            Maintenance::Compact => self.db.compact().unwrap(),
            Maintenance::Defragment => self.db.defragment(),
            Maintenance::WarmUp => self.db.warm_up().unwrap(),
        }
    }

    fn recreate(&mut self, table: usize) {
        self.end(true);
        assert!(self.db.drop_table(&self.names[table]).unwrap());
        self.create(table);
    }

    fn replace(&mut self, table: usize, commit: bool) {
        self.end(true);
        let (db, name) = (&self.db, self.names[table].clone());
        let kept: Map = Map::clone(&self.committed[table]).into_iter().step_by(2).collect();
        let replace = |_: &Transaction| {
            assert!(db.drop_table(&name)?);
            let new = db.table(&name)?;
            kept.iter().try_for_each(|(key, value)| new.put(key, value)).map(|()| new)
        };
        if commit {
            self.tables[table] = db.transaction_with(self.level.options(), replace).unwrap();
            (self.committed[table], self.indexes[table]) = (Rc::new(kept), None);
            self.end_snapshots_older_than(table);
        } else {
            fails(db.test_transaction(replace).unwrap().get(""), ErrorKind::TableDropped);
        }
    }

    /// A transaction has dropped the table's forerunner, so the held snapshots can read neither.
    fn end_snapshots_older_than(&mut self, table: usize) {
        for view in self.snapshots.drain(..) {
            fails(view.tx.get(&self.tables[table], ""), ErrorKind::TableDropped);
        }
    }

    /// Makes a new table in the place of one that was dropped.
    fn create(&mut self, table: usize) {
        fails(self.tables[table].get(""), ErrorKind::TableDropped);
        (self.tables[table], self.indexes[table]) =
            (self.db.table(&self.names[table]).unwrap(), None);
        let held = self.snapshots.iter_mut().map(|view| &mut view.state);
        held.chain([&mut self.committed]).for_each(|state| state[table] = Rc::default());
    }

    fn reopen(&mut self, close: bool) {
        std::mem::take(&mut self.snapshots).iter().for_each(|view| self.compare(view));
        if self.medium == Medium::Memory {
            return;
        }
        if close {
            self.db.clone().close().unwrap();
        }
        self.end(false);
        let indexed = self.indexes.each_mut().map(|index| index.take().is_some());
        // The old handles must go before the directory can be opened again.
        (self.db, self.tables) = open(Medium::Memory, self.mode, &self.fs, &self.names);
        (self.db, self.tables) = open(self.medium, self.mode, &self.fs, &self.names);
        (0..TABLES).filter(|&table| indexed[table]).for_each(|table| self.declare_index(table));
    }
}
