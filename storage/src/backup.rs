//! Copies a database's data files into a new database, checking every block on the way.

use std::path::Path;

use pentimento_base::{Result, events};

use crate::compression_setting::Compression;
use crate::directory::Directory;
use crate::file::{self, Output};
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
    // Files that a compaction removes meanwhile can still be read through this set.
    let files = match maintainer {
        Some(maintainer) => {
            let _checkpointing = maintainer.checkpointing.lock();
            maintainer.checkpoint_even_if_full(true)?;
            store.files()
        }
        None => store.files(),
    };
    // Closing empties the set of files, so it counts only if the database is still open afterwards.
    store.check_open()?;
    let manifest = store.manifest_of(&files);
    progress.expect(files.size_bytes());
    let copied = files.files.iter().try_for_each(|source| {
        let mut copy = Output::new(dest.create_data(source.raw.number)?, Compression::None);
        let write = |bytes: &[u8]| {
            progress.advance(bytes.len() as u64);
            store.check_open().and_then(|()| copy.write(bytes))
        };
        file::check_every_byte(&source.raw, write)?;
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
