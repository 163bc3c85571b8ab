//! Reads a data file's frames in order without its index, and carries on past damage.

use bytes::Bytes;
use pentimento_base::{Error, ErrorKind, Result, TableId};

use super::block::{Block, Entry};
use super::frame::{HEADER_BYTES, Header, Kind};
use super::raw::{FOOTER_BYTES, RawFile};
use crate::codec::PREAMBLE_BYTES;
use crate::version::StoredRow;

const WINDOW_BYTES: usize = 256 << 10;

/// A run of bytes between a file's preamble and its footer.
pub enum Piece {
    /// A frame that passed its checks.
    Sound { frame: Bytes, rows: Option<Rows> },
    /// Bytes that failed their checks, or could not be read.
    Damaged { error: Error, lost: LostRows },
}

/// Which rows were in damaged bytes. A frame's header tells, if it survived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LostRows {
    None,
    OfTable(TableId),
    Unknown,
}

/// A sound data block.
pub struct Rows {
    pub table: TableId,
    bytes: Bytes,
}

impl Rows {
    /// Shows `each` the rows in order, until it fails.
    pub fn try_for_each(&self, mut each: impl FnMut(StoredRow<'_>) -> Result<()>) -> Result<()> {
        let mut joined_key = Vec::new();
        self.entries().try_for_each(|entry| {
            entry.join_key(&self.bytes, &mut joined_key);
            each(entry.row(&self.bytes, &joined_key))
        })
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        let block = Block::parse(&self.bytes);
        (0..).map_while(move |index| block?.entry(index))
    }

    fn all_decode(&self) -> bool {
        Block::parse(&self.bytes).is_some_and(|block| block.count == self.entries().count())
    }
}

/// Checks a whole file, showing `each` its bytes in order as they pass. Stops at the first damage.
pub fn check_every_byte(raw: &RawFile, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    raw.check_preamble_and_size(raw.size_bytes)?;
    raw.read_contents()?;
    each(&raw.read(0, PREAMBLE_BYTES)?)?;
    let mut scanner = Scanner::new(raw);
    for piece in &mut scanner {
        match piece {
            Piece::Sound { frame, .. } => each(&frame)?,
            Piece::Damaged { error, .. } => return Err(error),
        }
    }
    if !scanner.reached_contents || scanner.remaining_bytes() != FOOTER_BYTES as u64 {
        return Err(raw.bad_block(scanner.offset));
    }
    each(&raw.read(scanner.offset, FOOTER_BYTES)?)
}

pub struct Scanner<'a> {
    raw: &'a RawFile,
    offset: u64,
    /// The bytes from `offset` on that are already read.
    window: Bytes,
    /// Whether the scan came to the table of contents, after which there are no rows.
    pub reached_contents: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(raw: &'a RawFile) -> Self {
        Self { raw, offset: PREAMBLE_BYTES as u64, window: Bytes::new(), reached_contents: false }
    }

    fn remaining_bytes(&self) -> u64 {
        self.raw.size_bytes.saturating_sub(self.offset)
    }

    /// Makes the window hold `length` bytes.
    fn fill(&mut self, length: usize) -> Result<()> {
        if self.window.len() < length {
            if length as u64 > self.remaining_bytes() {
                return Err(self.raw.bad_block(self.offset));
            }
            let wanted = self.remaining_bytes().min(length.max(WINDOW_BYTES) as u64) as usize;
            self.window = match self.raw.read(self.offset, wanted) {
                // A bad sector further on must not cost this frame.
                Err(_) if wanted > length => self.raw.read(self.offset, length)?,
                read => read?,
            }
            .into();
        }
        Ok(())
    }

    fn skip(&mut self, length: usize) {
        self.offset += length as u64;
        let held = length.min(self.window.len());
        bytes::Buf::advance(&mut self.window, held);
    }

    fn header(&mut self) -> Result<Option<Header>> {
        self.fill(HEADER_BYTES)?;
        Ok(Header::decode(&self.window, self.raw.number, self.offset))
    }

    fn frame(&mut self, header: Header) -> Result<Piece> {
        self.fill(header.length as usize)?;
        let frame = self.window.slice(..header.length as usize);
        let bytes = self.raw.unframe(frame.clone(), header.kind, self.offset)?;
        let rows = (header.kind == Kind::Data).then_some(Rows { table: header.table, bytes });
        if rows.as_ref().is_some_and(|rows| !rows.all_decode()) {
            return Err(self.raw.bad_block(self.offset));
        }
        Ok(Piece::Sound { frame, rows })
    }

    /// Moves to the next place where a frame starts, or to the end.
    fn find_frame(&mut self) {
        const SECTOR_BYTES: u64 = 512;
        self.skip(1);
        while self.remaining_bytes() > 0 {
            match self.header() {
                Ok(Some(_)) => return,
                Err(error) if error.kind() == ErrorKind::Io => {
                    self.skip((SECTOR_BYTES - self.offset % SECTOR_BYTES) as usize);
                }
                _ => self.skip(1),
            }
        }
    }
}

impl Iterator for Scanner<'_> {
    type Item = Piece;

    fn next(&mut self) -> Option<Piece> {
        if self.reached_contents || self.remaining_bytes() <= FOOTER_BYTES as u64 {
            return None;
        }
        let error = match self.header() {
            Ok(Some(header)) => {
                let has_rows = header.kind == Kind::Data;
                let lost = if has_rows { LostRows::OfTable(header.table) } else { LostRows::None };
                let piece = self.frame(header);
                self.skip(header.length as usize);
                self.reached_contents = header.kind == Kind::Contents;
                return Some(piece.unwrap_or_else(|error| Piece::Damaged { error, lost }));
            }
            Ok(None) => self.raw.bad_block(self.offset),
            Err(error) => error,
        };
        self.find_frame();
        Some(Piece::Damaged { error, lost: LostRows::Unknown })
    }
}
