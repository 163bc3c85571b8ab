//! The command that gives back the disk space of deleted and overwritten rows.

use std::path::Path;

use bytesize::ByteSize;
use pentimento::{Compression, Db};
use serde_json::json;

use crate::args::{self, Settings};
use crate::failure::Result;
use crate::{open, output, progress};

pub fn run(settings: Settings, dir: &Path, compression: Option<args::Compression>) -> Result<()> {
    // Opening to write would make a database of a mistyped path, so look first.
    let before_bytes = stored_bytes(&open::read_only(settings, dir)?);
    let builder = match compression {
        None => open::builder(settings),
        Some(args::Compression::None) => open::builder(settings).compression(Compression::None),
        Some(args::Compression::Lz4) => open::builder(settings).compression(Compression::Lz4),
    };
    let db = builder.open(dir)?;
    compact_showing_progress(&db)?;
    let after_bytes = stored_bytes(&db);
    db.close()?;

    let json = json!({"bytes_before": before_bytes, "bytes_after": after_bytes});
    let (before, after) = (ByteSize(before_bytes), ByteSize(after_bytes));
    output::report(settings, format_args!("compacted from {before} to {after}"), json)
}

fn stored_bytes(db: &Db) -> u64 {
    let stats = db.stats();
    stats.data_bytes() + stats.log_bytes()
}

fn compact_showing_progress(db: &Db) -> pentimento::Result<()> {
    let start = db.stats();
    // A merge that the database began by itself may come first, and take this past the total.
    let done_bytes = || db.stats().compacted_bytes() - start.compacted_bytes();
    progress::polling("compacting", done_bytes, || start.data_bytes(), || db.compact())
}
