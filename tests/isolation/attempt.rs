//! Scripts that hold in both serializable modes, and wherever the refusal comes.
//!
//! An [`Attempt`] runs on the test's thread. It is *refused* by a retryable error, or by a lock
//! that it would have to wait for. It then rolls back and skips its remaining steps.

use pentimento::{ErrorKind, Result, Table, Transaction};

use crate::common::{Mode, Store, shown};

pub struct Attempt {
    store: Store,
    tx: Option<Transaction>,
}

fn unless_refused<T>(result: Result<T>) -> Option<T> {
    match result {
        Ok(value) => Some(value),
        Err(error) if error.is_retryable() || error.kind() == ErrorKind::LockTimeout => None,
        Err(error) => panic!("neither a success nor a refusal: {error:?}"),
    }
}

impl Attempt {
    pub fn begin(store: &Store) -> Self {
        Self { store: store.clone(), tx: Some(store.impatient()) }
    }

    pub fn read_only(store: &Store) -> Self {
        let tx = store.db.begin_with(store.mode.options().read_only()).unwrap();
        Self { store: store.clone(), tx: Some(tx) }
    }

    /// The step's result, or `None` if the attempt has been refused.
    pub fn step<T>(&mut self, step: impl FnOnce(&Transaction, &Table) -> Result<T>) -> Option<T> {
        self.store.between_steps();
        let result = unless_refused(step(self.tx.as_ref()?, &self.store.table));
        if result.is_none() {
            self.tx = None;
        }
        result
    }

    pub fn get(&mut self, key: &str) -> Option<String> {
        self.step(|tx, table| tx.get(table, key).map(shown))
    }

    pub fn put(&mut self, key: &str, value: &str) {
        self.step(|tx, table| tx.put(table, key, value));
    }

    /// Whether it committed.
    #[must_use]
    pub fn commit(self) -> bool {
        self.store.between_steps();
        self.tx.is_some_and(|tx| unless_refused(tx.commit()).is_some())
    }
}

/// Whether a serializable transaction's `read` conflicts with another's `write`, which is found
/// by trying to make a write skew of them. The two are tried in both orders, which must agree.
/// Each order gets a new store, in the mode and medium of `like`, that has been through `history`.
#[track_caller]
pub fn conflicts<R, W>(
    like: &Store,
    history: &[&str],
    read: impl Fn(&Transaction, &Table) -> Result<R>,
    write: impl Fn(&Transaction, &Table) -> Result<W>,
) -> bool {
    let [read_first, write_first] = [true, false].map(|read_first| {
        let store = Store::new(like.mode, like.medium);
        // Keeps the tombstones of `history` from being collected.
        let _old_snapshot = store.db.begin_with(Mode::Snapshot.options()).unwrap();
        history.iter().for_each(|changes| store.write(changes));
        let other = store.db.table("other").unwrap();
        let (mut reader, mut writer) = (Attempt::begin(&store), Attempt::begin(&store));
        if read_first {
            reader.step(&read);
        }
        writer.step(|tx, _| tx.get(&other, "back edge"));
        writer.step(&write);
        if !read_first {
            reader.step(&read);
        }
        let writer_committed = writer.commit();
        reader.step(|tx, _| tx.put(&other, "back edge", ""));
        let reader_committed = reader.commit();
        assert!(reader_committed || writer_committed, "both were refused");
        !(reader_committed && writer_committed)
    });
    assert_eq!(read_first, write_first, "a conflict with the read first, and with the write first");
    read_first
}

/// Those of `keys` that `read` protects from a `put`.
#[track_caller]
pub fn protected<R>(
    like: &Store,
    history: &[&str],
    keys: &str,
    read: impl Fn(&Transaction, &Table) -> Result<R>,
) -> String {
    let is_protected = |key: &&str| {
        println!("  put {key}");
        conflicts(like, history, &read, |tx, table| tx.put(table, key, "new"))
    };
    keys.split(' ').filter(is_protected).collect::<Vec<_>>().join(" ")
}

/// Whether a write to `key` would wait now.
pub fn is_locked(store: &Store, key: &str) -> bool {
    Attempt::begin(store).step(|tx, table| tx.put(table, key, "probe")).is_none()
}
