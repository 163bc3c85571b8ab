//! The manifest: the tables, the data files, and where the log takes over from them.

use std::collections::BTreeSet;
use std::path::Path;

use pentimento_base::{Result, TableId, Timestamp};
use pentimento_wal::Start;

use crate::codec::{self, PREAMBLE_BYTES, Reader};
use crate::compression_setting::StoredCompression;
use crate::errors;
use crate::history::History;
use crate::table_list::{ListedTable, ListedTables, MAX_TABLE_ID};

pub const MAGIC: &[u8; 8] = b"PENTMANI";
/// Bounds every counter, so that none can overflow.
const MAX_NUMBER: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedFile {
    pub number: u64,
    pub size_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// Where replay begins. `table_list` and `files` hold every commit before this.
    pub log_start: Start,
    pub next_file: u64,
    pub table_list: ListedTables,
    /// The data files, newest first.
    pub files: Vec<ListedFile>,
    pub compression: StoredCompression,
    /// The cap on the log that is kept after its checkpoint.
    pub retained_bytes: u64,
}

impl Manifest {
    /// A new database's, with an identity of its own.
    pub fn empty() -> Self {
        let (files, compression, retained_bytes) = Default::default();
        let history = History::unique(Timestamp::ZERO);
        let table_list = ListedTables { history, ..ListedTables::default() };
        let log_start = Start::FIRST;
        Self { log_start, next_file: 1, table_list, files, compression, retained_bytes }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = codec::preamble(MAGIC);
        let Start { segment, sequence } = self.log_start;
        let ListedTables { tables, last_id, history } = &self.table_list;
        codec::put_varints(&mut out, [segment, sequence, self.next_file, *last_id]);
        codec::put_varint(&mut out, tables.len() as u64);
        for (table, listed) in tables {
            codec::put_varint(&mut out, table.0);
            codec::put_bytes(&mut out, listed.name.as_bytes());
            listed.encode_details(&mut out);
        }
        codec::put_varint(&mut out, self.files.len() as u64);
        for file in &self.files {
            codec::put_varints(&mut out, [file.number, file.size_bytes]);
        }
        codec::put_varints(&mut out, [self.compression as u64, self.retained_bytes]);
        history.encode(&mut out);
        codec::put_checksum(&mut out, PREAMBLE_BYTES);
        out
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let version = codec::check_preamble(bytes, MAGIC, path)?;
        let body = codec::checked(&bytes[PREAMBLE_BYTES..]);
        body.and_then(|body| Self::decode_body(body, version))
            .ok_or_else(|| errors::damaged(path, "it fails its checks"))
    }

    fn decode_body(body: &[u8], version: u32) -> Option<Self> {
        let mut reader = Reader::new(body);
        let mut counter = || reader.varint().filter(|number| (1..=MAX_NUMBER).contains(number));
        let log_start = Start { segment: counter()?, sequence: counter()? };
        let next_file = counter()?;
        let last_id = reader.varint().filter(|&id| id <= MAX_TABLE_ID)?;
        let tables = reader.list(|reader| {
            let table = reader.varint().filter(|&id| id <= last_id)?;
            let mut listed = ListedTable::named(reader.text()?);
            if version >= 2 {
                listed.decode_details(reader)?;
            }
            Some((TableId(table), listed))
        })?;
        let files = reader.list(|reader| {
            let number = reader.varint().filter(|&number| number < next_file)?;
            Some(ListedFile { number, size_bytes: reader.varint()? })
        })?;
        let (compression, retained_bytes, history) = match version {
            1 => Default::default(),
            _ => (
                StoredCompression::decode(reader.varint()?)?,
                reader.varint()?,
                History::decode(&mut reader)?,
            ),
        };
        let numbers: BTreeSet<_> = files.iter().map(|file| file.number).collect();
        let is_sound = reader.is_empty() && numbers.len() == files.len();
        let table_list = ListedTables { tables: tables.into_iter().collect(), last_id, history };
        is_sound.then_some(Self {
            log_start,
            next_file,
            table_list,
            files,
            compression,
            retained_bytes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_listed_twice_is_damage() {
        let decodes = |numbers: [u64; 2]| {
            let files = numbers.map(|number| ListedFile { number, size_bytes: 100 }).into();
            let manifest = Manifest { next_file: 9, files, ..Manifest::empty() };
            Manifest::decode(&manifest.encode(), Path::new("MANIFEST")).is_ok()
        };
        assert!(decodes([2, 1]) && !decodes([2, 2]));
    }
}
