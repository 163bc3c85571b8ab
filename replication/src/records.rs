//! What a member keeps beside its Raft log, as rows of the log's database. `docs/format.md` lists them.

use pentimento::member::error;
use pentimento::{Db, ErrorKind, Isolation, Result, Table, Transaction, TxOptions};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::types::{GroupId, LogId, StoredMembership, Vote};

/// Covers these records, the log's entries and the messages between members.
pub const FORMAT_VERSION: u32 = 1;

/// A value that is stored under a key of its own.
pub trait Record: Serialize + DeserializeOwned {
    const KEY: &'static str;
}

#[derive(Serialize, Deserialize)]
pub struct Format(pub u32);

#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub id: u64,
    pub group: GroupId,
}

/// The last entry that has been dropped from the log.
#[derive(Serialize, Deserialize)]
pub struct Purged(pub LogId);

/// What the user's database does not record of the entries that it has applied.
#[derive(Default, Serialize, Deserialize)]
pub struct Flushed {
    /// The database has every commit up to this entry on disk, though it may name an earlier one.
    pub applied: Option<LogId>,
    /// Oldest first. The one in force is the last that the database has reached.
    pub memberships: Vec<StoredMembership>,
}

impl Record for Format {
    const KEY: &'static str = "format";
}

impl Record for Identity {
    const KEY: &'static str = "identity";
}

impl Record for Vote {
    const KEY: &'static str = "vote";
}

impl Record for Purged {
    const KEY: &'static str = "purged";
}

impl Record for Flushed {
    const KEY: &'static str = "flushed";
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("each of our types encodes")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let message = "a record of the Raft log does not decode; replace this member";
    postcard::from_bytes(bytes).map_err(|_| error(ErrorKind::Corruption, message))
}

#[derive(Clone)]
pub struct Records {
    pub db: Db,
    table: Table,
}

impl Records {
    pub fn open(db: Db) -> Result<Self> {
        let records = Self { table: db.table("records")?, db };
        match records.get()? {
            None => records.write(|tx| records.put(tx, &Format(FORMAT_VERSION)))?,
            Some(Format(FORMAT_VERSION)) => {}
            Some(Format(version)) => {
                let message = format!(
                    "this member's Raft log has format {version}, and this release reads format \
                     {FORMAT_VERSION}; run a newer release"
                );
                return Err(error(ErrorKind::UnsupportedFormat, message));
            }
        }
        Ok(records)
    }

    pub fn get<T: Record>(&self) -> Result<Option<T>> {
        self.table.get(T::KEY)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub fn put<T: Record>(&self, tx: &Transaction, record: &T) -> Result<()> {
        tx.put(&self.table, T::KEY, encode(record))
    }

    pub fn delete<T: Record>(&self, tx: &Transaction) -> Result<()> {
        tx.delete(&self.table, T::KEY).map(drop)
    }

    /// Commits what `work` does, durably. Each row has one writer, so there are no conflicts.
    pub fn write(&self, work: impl FnOnce(&Transaction) -> Result<()>) -> Result<()> {
        let tx = self.db.begin_with(TxOptions::new().isolation(Isolation::ReadCommitted))?;
        work(&tx).and_then(|()| tx.commit())
    }
}
