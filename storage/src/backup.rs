//! Copies a database's data files into a new database, checking every block on the way.

use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Result, events};

use crate::directory::Directory;
use crate::file::{self, Output};
use crate::file_set::FileSet;
use crate::manifest::Manifest;
use crate::store::Store;

/// Copies the state of `store` that `prepare` gives. `check_cancel` is called often, and may
/// cancel.
///
/// A failed copy gives its space back, but stays marked as unfinished so that it never opens.
pub fn run(
    store: &Store,
    path: &Path,
    prepare: impl FnOnce() -> Result<(Manifest, Arc<FileSet>)>,
    check_cancel: impl Fn() -> Result<()>,
) -> Result<()> {
    let (dest, _lock) = Directory::begin_copy(store.dir.fs.clone(), path)?;
    // Files that a compaction removes meanwhile can still be read through this set.
    let (manifest, files) = prepare()?;
    let copied = files.files.iter().try_for_each(|source| {
        let mut copy = Output::new(dest.create_data(source.raw.number)?);
        file::check_every_byte(&source.raw, |bytes| {
            check_cancel().and_then(|()| copy.write(bytes))
        })?;
        copy.finish().map(drop)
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
