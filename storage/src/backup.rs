//! Copies a database's data files into a new database, checking every block on the way.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Result, events};

use crate::compression_setting::Compression;
use crate::directory::Directory;
use crate::file::{self, Output, RawFile};
use crate::file_set::FileSet;
use crate::maintainer::Maintainer;
use crate::progress::Progress;
use crate::store::Store;

/// Copies every commit so far. `maintainer` is `None` if the database is read-only.
///
/// A failed copy gives its space back, but stays marked as unfinished so that it never opens.
pub fn run(
    store: &Store,
    maintainer: Option<&Maintainer>,
    path: &Path,
    progress: &Progress,
) -> Result<()> {
    let (dest, _lock) = Directory::begin_copy(store.dir.fs.clone(), path)?;
    let files = files_of_every_commit(store, maintainer)?;
    let manifest = store.manifest_of(&files);
    progress.expect(files.size_bytes());
    let copied = files.files.iter().try_for_each(|source| {
        let copy = dest.create_data(source.raw.number)?;
        copy_file(&source.raw, copy, progress, || store.check_open())
    });
    if copied.is_err() {
        // A failure to clean up is ignored in favour of the error of the copy.
        let _ = manifest.files.iter().try_for_each(|file| dest.remove_data(file.number));
    }
    copied?;
    dest.finish_copy(&manifest)?;
    let (dest, data_bytes) = (dest.path().to_owned(), files.size_bytes());
    events::defer(move || tracing::info!(?dest, data_bytes, "backup"));
    Ok(())
}

/// Checkpoints the log. Files that a compaction removes later can still be read through the result.
pub fn files_of_every_commit(store: &Store, writer: Option<&Maintainer>) -> Result<Arc<FileSet>> {
    let checkpointing = writer.map(|writer| writer.checkpointing.lock());
    writer.map_or(Ok(()), |writer| writer.checkpoint_even_if_full(true))?;
    let files = store.files();
    drop(checkpointing);
    // Closing empties the set of files, so it counts only if the database is still open afterwards.
    store.check_open().map(|()| files)
}

/// Checks a data file and makes a synced copy, unless `check_cancel` fails on the way.
pub fn copy_file(
    source: &RawFile,
    copy: RawFile,
    progress: &Progress,
    check_cancel: impl Fn() -> Result<()>,
) -> Result<()> {
    let mut copy = Output::new(copy, Compression::None);
    file::check_every_byte(source, |bytes| {
        progress.advance(bytes.len() as u64);
        check_cancel().and_then(|()| copy.write(bytes))
    })?;
    copy.finish().map(drop)
}
