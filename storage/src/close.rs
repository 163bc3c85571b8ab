//! The last work on a database that is open for writing.

use std::thread;

use pentimento_base::{Result, events};

use crate::checkpoint::Extent;
use crate::errors;
use crate::maintainer::Maintainer;
use crate::store::Change;

impl Maintainer {
    /// Waits for work in progress, checkpoints the log's tail, and closes the log even if that
    /// fails. It also merges the files if they are mostly obsolete. The caller has closed the
    /// schedule, which cancels other work.
    pub fn close(&self) -> Result<()> {
        drop(self.compacting.lock());
        *self.closing_thread.lock() = Some(thread::current().id());
        let checkpointed = self.checkpoint(Extent::WholeLog).or_else(|error| {
            if !errors::is_shortage(&error) {
                return Err(error);
            }
            events::defer(move || tracing::warn!(?error, "the last commits stay in the log"));
            Ok(())
        });
        let closed = self.log.close().and(checkpointed);
        if closed.is_ok() {
            self.compact_if_overdue();
        }
        let closed = closed.and_then(|()| self.restore_deleted_files());
        *self.closing_thread.lock() = None;
        *self.segment_buffer.lock() = Vec::new();
        self.reserve.close(self.log.bytes());
        closed
    }

    /// Writes again any data file or manifest that was deleted while the database was open. A
    /// deleted file can still be read through its handle.
    fn restore_deleted_files(&self) -> Result<()> {
        for file in self.store.files().files.iter().filter(|file| file.raw.is_removed()) {
            self.rewrite(std::slice::from_ref(file), &[], None)?;
        }
        if self.store.dir.has_lost_manifest() {
            self.store.install(Change::default())?;
        }
        Ok(())
    }
}
