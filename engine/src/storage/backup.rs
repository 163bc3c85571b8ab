//! Copies a database's data files into a new database, checking every block on the way.

use std::path::Path;

use super::directory::Directory;
use super::file::{self, Output};
use super::store::Store;
use crate::Result;

/// Copies what `store` holds once `prepare` has run. `pause` is called often, and may cancel.
///
/// A failed copy gives its space back, but stays marked as unfinished so that it never opens.
pub fn run(
    store: &Store,
    path: &Path,
    prepare: impl FnOnce() -> Result<()>,
    pause: impl Fn() -> Result<()>,
) -> Result<()> {
    let dest = Directory::new(store.dir.fs.clone(), path)?;
    let _lock = dest.begin_copy()?;
    prepare()?;
    // Files that a compaction removes meanwhile can still be read through this set.
    let (manifest, files) = store.state();
    let copied = files.files.iter().try_for_each(|source| {
        let mut copy = Output::new(dest.create_data(source.raw.number)?);
        file::check_every_byte(&source.raw, |bytes| pause().and_then(|()| copy.write(bytes)))?;
        copy.finish().map(drop)
    });
    if copied.is_err() {
        // The error to report is the copy's.
        let _ = manifest.files.iter().try_for_each(|file| dest.remove_data(file.number));
    }
    copied?;
    dest.finish_copy(&manifest)?;
    tracing::info!(dest = ?dest.path, data_bytes = files.size_bytes(), "backup");
    Ok(())
}
