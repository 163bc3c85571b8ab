//! Holds checked entries on disk until the whole input is known to be good.
//!
//! The file has no name, so it vanishes however the process ends. A record is the entry's line number
//! (`u64`), then its table, key and value, each a length (`u32`) and bytes. The length `ABSENT` stands
//! for the last record's table, or for no key and no value.

use std::env;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use super::entry::Entry;
use crate::failure::{Failure, Result};
use crate::limits::{self, Limit};
use crate::open;

const ABSENT: u32 = u32::MAX;
const BUFFER_BYTES: usize = 128 << 10;

pub struct SpoolWriter {
    file: BufWriter<File>,
    dir: PathBuf,
    table: Option<String>,
    records: u64,
    rows: u64,
}

impl SpoolWriter {
    /// Unless told where, it spools to the disk that must have room for the rows anyway, since the
    /// system's temporary directory is often small, or held in memory.
    pub fn create(database: &Path, chosen_dir: Option<PathBuf>) -> Result<Self> {
        // Elsewhere the file has a name while it is open, and would make a new directory look used.
        let near = open::nearest_directory(database).filter(|_| cfg!(unix) && chosen_dir.is_none());
        let (file, dir) = match near.and_then(|dir| Some((tempfile::tempfile_in(&dir).ok()?, dir)))
        {
            Some(created) => created,
            None => {
                let dir = chosen_dir.unwrap_or_else(env::temp_dir);
                (tempfile::tempfile_in(&dir).map_err(|cause| unwritable(&dir, cause))?, dir)
            }
        };
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Ok(Self { file, dir, table: None, records: 0, rows: 0 })
    }

    pub fn push(&mut self, line: u64, Entry { table, row, .. }: &Entry<'_>) -> Result<()> {
        let is_new_table = self.table.as_deref() != Some(table);
        if is_new_table {
            self.table = Some(table.to_string());
        }
        self.records += 1;
        self.rows += u64::from(row.is_some());
        let (key, value) = row.as_ref().map(|(key, value)| (&**key, &**value)).unzip();
        let parts = [is_new_table.then_some(table.as_bytes()), key, value];
        self.write(line, parts).map_err(|cause| unwritable(&self.dir, cause))
    }

    fn write(&mut self, line: u64, parts: [Option<&[u8]>; 3]) -> io::Result<()> {
        self.file.write_all(&line.to_le_bytes())?;
        parts.into_iter().try_for_each(|part| {
            self.file.write_all(&part.map_or(ABSENT, |bytes| bytes.len() as u32).to_le_bytes())?;
            self.file.write_all(part.unwrap_or_default())
        })
    }

    pub fn finish(mut self) -> Result<Spool> {
        self.file.rewind().map_err(|cause| unwritable(&self.dir, cause))?;
        Ok(Spool {
            file: BufReader::with_capacity(BUFFER_BYTES, self.file.into_parts().0),
            records: self.records,
            unread_records: self.records,
            rows: self.rows,
            parts: Default::default(),
        })
    }
}

fn unwritable(dir: &Path, cause: io::Error) -> Failure {
    Failure::io(format!("spool the input in {dir:?} (--spool-dir moves it)"), cause)
}

pub struct Spool {
    file: BufReader<File>,
    records: u64,
    unread_records: u64,
    /// How many of all the records are rows.
    pub rows: u64,
    parts: [Vec<u8>; 3],
}

pub struct Record<'a> {
    pub line: u64,
    /// The table of this record and those after it, where that changes.
    pub table: Option<&'a str>,
    pub row: Option<(&'a [u8], &'a [u8])>,
}

impl Spool {
    pub fn is_exhausted(&self) -> bool {
        self.unread_records == 0
    }

    pub fn rewind(&mut self) -> io::Result<()> {
        self.unread_records = self.records;
        self.file.rewind()
    }

    pub fn read(&mut self) -> io::Result<Record<'_>> {
        self.unread_records -= 1;
        let (file, [table, key, value]) = (&mut self.file, &mut self.parts);
        let line = u64::from_le_bytes(read_array(file)?);
        let table = read_part(file, table, limits::TABLE_NAME)?;
        let table = table.map(str::from_utf8).transpose().map_err(io::Error::other)?;
        let row = read_part(file, key, limits::KEY)?.zip(read_part(file, value, limits::VALUE)?);
        Ok(Record { line, table, row })
    }
}

fn read_array<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

fn read_part<'a>(
    file: &mut impl Read,
    part: &'a mut Vec<u8>,
    limit: Limit,
) -> io::Result<Option<&'a [u8]>> {
    match u32::from_le_bytes(read_array(file)?) {
        ABSENT => Ok(None),
        length if length as usize > limit.bytes => Err(io::Error::other("it is damaged")),
        length => {
            part.resize(length as usize, 0);
            part.shrink_to(BUFFER_BYTES);
            file.read_exact(part)?;
            Ok(Some(part))
        }
    }
}
