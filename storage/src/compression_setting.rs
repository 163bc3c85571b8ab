//! Whether new data files are compressed, as the user chooses it and as the manifest stores it.

/// How the blocks of new data files are compressed. Common prefixes of keys are shared either way.
///
/// ```
/// use pentimento::{Compression, Db};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::builder().compression(Compression::Lz4).open(dir.path())?;
/// db.table("pages")?.put("home", "<p>Hello</p>".repeat(1000))?;
/// db.checkpoint()?;
/// assert!(db.stats().data_bytes() < 1000);
/// # Ok::<(), pentimento::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all, which makes reads from the files fastest.
    #[default]
    None,
    /// With LZ4, unless a block would shrink by less than an eighth, or is over 4 MiB.
    Lz4,
}

/// A database's compression setting, which lasts until an opening chooses another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoredCompression {
    #[default]
    Never = 0,
    Lz4 = 1,
    /// New files are plain, but older ones may be compressed, and then grow when they are merged.
    NoLonger = 2,
}

impl StoredCompression {
    pub fn of_new_files(self) -> Compression {
        if self == Self::Lz4 { Compression::Lz4 } else { Compression::None }
    }

    /// The setting after an opening that chose `chosen`.
    pub fn changed_to(self, chosen: Option<Compression>) -> Self {
        match (self, chosen) {
            (_, Some(Compression::Lz4)) => Self::Lz4,
            (Self::Lz4, Some(Compression::None)) => Self::NoLonger,
            _ => self,
        }
    }

    pub fn decode(number: u64) -> Option<Self> {
        [Self::Never, Self::Lz4, Self::NoLonger].into_iter().find(|&it| it as u64 == number)
    }
}
