//! One version of a key, as the data files hold it.

use bytes::Bytes;
use pentimento_base::Timestamp;

/// A version of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredVersion {
    /// The commit that wrote it.
    pub commit: Timestamp,
    /// `None` is a tombstone. Holding it keeps alive little more than its own length.
    pub value: Option<Bytes>,
}

/// A version with its key, borrowed from a cursor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredRow<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The commit that wrote it.
    pub commit: Timestamp,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
}

impl StoredRow<'_> {
    /// The length of its key and value.
    pub fn size_bytes(&self) -> usize {
        self.key.len() + self.value.map_or(0, <[u8]>::len)
    }
}
