//! The last work on a database that is open for writing.

use pentimento_base::{Result, events};

use crate::checkpoint::Extent;
use crate::errors;
use crate::maintainer::Maintainer;
use crate::store::Change;

impl Maintainer {
    /// Waits for work in progress, checkpoints the log's tail, and closes the log even if that
    /// fails. The caller has closed the schedule, which cancels other work.
    pub fn close(&self) -> Result<()> {
        drop(self.compacting.lock());
        let mut checkpointed = self.checkpoint_with(Extent::WholeLog, &|| Ok(()));
        if let Some(error) = checkpointed.as_ref().err().filter(|error| errors::is_shortage(error))
        {
            let error = error.clone();
            events::defer(move || tracing::warn!(?error, "the last commits stay in the log"));
            checkpointed = Ok(());
        }
        let closed = self.log.close().and(checkpointed);
        let closed = closed.and_then(|()| self.restore_deleted_files());
        self.reserve.close(self.log.bytes());
        closed
    }

    /// Writes again any data file or manifest that was deleted while the database was open. A
    /// deleted file can still be read through its handle.
    fn restore_deleted_files(&self) -> Result<()> {
        for file in self.store.files().files.iter().filter(|file| file.raw.file.is_removed()) {
            self.rewrite(std::slice::from_ref(file), &[], None, &|| Ok(()))?;
        }
        if self.store.dir.has_lost_manifest() {
            self.store.install(Change::default())
        } else {
            Ok(())
        }
    }
}
