//! Commits a spool in batches, and keeps count so that a load cut short can say how far it got.

use std::collections::HashSet;
use std::path::Path;

use pentimento::{Db, Durability, ErrorKind, Table};

use super::NOTHING_LOADED;
use super::definitions::Definitions;
use super::signals::Signals;
use super::spool::Spool;
use crate::args::Settings;
use crate::failure::{Failure, Result};
use crate::output::count;
use crate::{open, progress};

const MAX_BATCH_BYTES: usize = 1 << 20;
/// Roughly what a row takes in an open transaction, beyond its key and value.
const ROW_OVERHEAD_BYTES: usize = 128;

pub struct Loaded {
    pub rows: u64,
    pub tables: u64,
}

pub fn run(
    settings: Settings,
    dir: &Path,
    spool: Spool,
    definitions: &Definitions,
    signals: &Signals,
) -> Result<Loaded> {
    // The batches are buffered, because one sync at the end makes them all durable.
    let opened = open::builder(settings).durability(Durability::Buffered).open(dir);
    let db = opened.map_err(|error| Failure::from(error).leaving(NOTHING_LOADED))?;
    let bar = progress::rows("loading", Some(spool.rows));
    let mut loader = Loader {
        db: db.clone(),
        spool,
        batch_bytes: MAX_BATCH_BYTES.min(settings.memory_budget_bytes / 64),
        table: None,
        table_names: HashSet::new(),
        committed: Position::default(),
        doubtful_line: None,
    };
    let mut outcome = definitions.apply_before_rows(&db);
    while outcome.is_ok() && !loader.spool.is_exhausted() {
        outcome = signals.check().and_then(|()| loader.commit_batch());
        bar.set_position(loader.committed.rows);
    }
    let outcome = outcome.and_then(|()| definitions.apply_after_rows(&db));
    let flushed = db.flush();
    let is_synced = flushed.is_ok();
    let closed = flushed.and(db.close()).map_err(Failure::from);
    outcome.and(closed).map_err(|failure| failure.leaving(loader.how_far(is_synced)))?;
    Ok(Loaded { rows: loader.committed.rows, tables: loader.table_names.len() as u64 })
}

#[derive(Clone, Copy, Default)]
struct Position {
    line: u64,
    rows: u64,
}

struct Loader {
    db: Db,
    spool: Spool,
    batch_bytes: usize,
    table: Option<Table>,
    table_names: HashSet<String>,
    committed: Position,
    /// The end of a batch whose commit failed, but may have reached the disk.
    doubtful_line: Option<u64>,
}

impl Loader {
    fn commit_batch(&mut self) -> Result<()> {
        let (tx, mut reached, mut bytes) = (self.db.begin()?, self.committed, 0);
        while bytes < self.batch_bytes && !self.spool.is_exhausted() {
            let record = self.spool.read().map_err(|e| Failure::io("read the spooled input", e))?;
            if let Some(name) = record.table {
                self.table = Some(self.db.table(name)?);
                self.table_names.insert(name.to_owned());
            }
            if let Some((key, value)) = record.row {
                tx.put(self.table.as_ref().expect("the first record has a table"), key, value)?;
                bytes += key.len() + value.len();
                reached.rows += 1;
            }
            bytes += ROW_OVERHEAD_BYTES;
            reached.line = record.line;
        }
        tx.commit().inspect_err(|error| {
            self.doubtful_line =
                (error.kind() == ErrorKind::OutcomeUnknown).then_some(reached.line);
        })?;
        self.committed = reached;
        Ok(())
    }

    fn how_far(&self, is_synced: bool) -> String {
        let Position { line, rows } = self.committed;
        let mut text = format!("committed {rows} of {}", count(self.spool.rows, "row"));
        if line > 0 {
            text += &format!(", through line {line}");
        }
        if let Some(line) = self.doubtful_line {
            text += &format!(", and perhaps through line {line}");
        }
        if !is_synced {
            text += ", but could not sync them, so a power cut may lose some";
        }
        text + "; load the same input again to finish"
    }
}
