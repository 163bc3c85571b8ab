//! The thread that writes the Raft log. It does what it is asked in that order, with one sync for all
//! that is waiting.

use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};

use pentimento::member::caused_by;
use pentimento::{ErrorKind, Result, Table, Transaction};

use crate::records::{self, Purged, Records};
use crate::types::{Entry, LogId, Vote};

/// How many purged entries go with each commit, so that a purge holds no append up for long.
const DELETED_PER_COMMIT: usize = 256;

pub enum Write {
    Append(Vec<Entry>),
    /// Removes the entries from this index on.
    Truncate(u64),
    Purge(LogId),
    Vote(Vote),
}

/// A write, and whom to tell once it is on disk. Each sender waits for its last, which bounds the queue.
pub type Job = (Write, Box<dyn FnOnce(Result<()>) + Send>);

pub fn key_of(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

struct LogWriter {
    records: Records,
    entries: Table,
    /// The indexes of the purged entries that may still have rows.
    undeleted: std::ops::Range<u64>,
}

/// Starts the thread, which ends when the result is dropped.
pub fn spawn(records: Records, entries: Table, first_kept: u64) -> Result<Sender<Job>> {
    let (writer, (sender, jobs)) =
        (LogWriter { records, entries, undeleted: 0..first_kept }, mpsc::channel());
    let thread = std::thread::Builder::new().name("pentimento-raft-log".into());
    let failed = |cause| caused_by(ErrorKind::Io, "cannot start the Raft log's thread", cause);
    thread.spawn(move || writer.run(&jobs)).map(|_| sender).map_err(failed)
}

impl LogWriter {
    fn run(mut self, jobs: &Receiver<Job>) {
        // A failure must not leave a hole, so it fails every later write too.
        let mut outcome = Ok(());
        loop {
            let first = match jobs.try_recv() {
                Err(TryRecvError::Empty) if outcome.is_ok() && !self.undeleted.is_empty() => None,
                first => match first.or_else(|_| jobs.recv()) {
                    Ok(job) => Some(job),
                    Err(_) => return,
                },
            };
            let (writes, callbacks): (Vec<_>, Vec<_>) =
                first.into_iter().chain(jobs.try_iter()).unzip();
            outcome = outcome.and_then(|()| {
                self.records.clone().write(|tx| {
                    writes.iter().try_for_each(|write| self.write(tx, write))?;
                    self.delete_some_purged(tx)
                })
            });
            callbacks.into_iter().for_each(|done| done(outcome.clone()));
        }
    }

    fn write(&mut self, tx: &Transaction, write: &Write) -> Result<()> {
        match write {
            Write::Append(entries) => entries.iter().try_for_each(|entry| {
                tx.put(&self.entries, key_of(entry.log_id.index), records::encode(entry))
            }),
            Write::Truncate(first) => tx.delete_range(&self.entries, key_of(*first)..).map(drop),
            Write::Purge(last) => {
                self.undeleted.end = last.index + 1;
                self.records.put(tx, &Purged(*last))
            }
            Write::Vote(vote) => self.records.put(tx, vote),
        }
    }

    fn delete_some_purged(&mut self, tx: &Transaction) -> Result<()> {
        if self.undeleted.is_empty() {
            return Ok(());
        }
        let rows =
            tx.range(&self.entries, key_of(self.undeleted.start)..key_of(self.undeleted.end));
        let keys =
            rows.take(DELETED_PER_COMMIT).map(|row| Ok(row?.0)).collect::<Result<Vec<_>>>()?;
        let last = keys.get(DELETED_PER_COMMIT - 1).and_then(|key| key.first_chunk().copied());
        self.undeleted.start = last.map_or(self.undeleted.end, u64::from_be_bytes);
        keys.iter().try_for_each(|key| tx.delete(&self.entries, key).map(drop))
    }
}
