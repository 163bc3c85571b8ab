//! Finds the input's encoding, and parses it a line at a time in bounded memory.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use super::entry::{self, Entry};
use super::long_line;
use super::utf16::Utf16Reader;
use crate::failure::{Failure, Result};
use crate::limits;

/// Room for the longest row with every byte escaped as `\u0000`, so that any dump loads.
const MAX_LINE_BYTES: usize =
    6 * (limits::TABLE_NAME.bytes + limits::KEY.bytes + limits::VALUE.bytes) + 4096;
/// A line's start is checked at this length and at each doubling, so that a file of some other kind
/// is refused long before it fills memory.
const FIRST_CHECK_BYTES: usize = 1 << 20;
/// A longer line is parsed as it is read, which is slower but holds no more than its row.
const MAX_HELD_BYTES: usize = 8 << 20;
const BUFFER_BYTES: usize = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    max_line_bytes: usize,
    is_exhausted: bool,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        input.by_ref().take(4).read_to_end(&mut head)?;
        // JSON starts with ASCII, so without a mark the zeroes give the encoding away.
        let unit: Option<fn([u8; 2]) -> u16> = match head[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] | [1..=0xff, 0, 0, 0] | [0, 0, 0, 1..=0xff] => {
                let why = "it is in UTF-32; save it as UTF-8 or UTF-16";
                return Err(io::Error::new(io::ErrorKind::InvalidData, why));
            }
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let whole = Cursor::new(head).chain(input);
        let utf8: Box<dyn Read> = match unit {
            Some(unit) => {
                Box::new(Utf16Reader::new(BufReader::with_capacity(BUFFER_BYTES, whole), unit))
            }
            None => Box::new(whole),
        };
        let reader = BufReader::with_capacity(BUFFER_BYTES, utf8);
        Ok(Self { reader, line: Vec::new(), max_line_bytes: MAX_LINE_BYTES, is_exhausted: false })
    }

    /// Whether `next` has met the end of the input.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Parses the next line. `None` for a blank one, and at the end of the input.
    pub fn next(&mut self) -> Result<Option<Entry<'_>>> {
        self.line.clear();
        self.line.shrink_to(FIRST_CHECK_BYTES);
        loop {
            let room = self.line.len().max(FIRST_CHECK_BYTES);
            let read = self.reader.by_ref().take(room as u64).read_until(b'\n', &mut self.line);
            let read = read.map_err(|cause| Failure::io("read it", cause))?;
            if read < room || self.line.ends_with(b"\n") {
                self.is_exhausted = self.line.is_empty();
                return entry::parse(without_bom(&self.line).trim_ascii_end());
            }
            entry::check_start(without_bom(&self.line).trim_ascii_end())?;
            if self.line.len() >= MAX_HELD_BYTES {
                let line = without_bom(&self.line).chain(&mut self.reader);
                return long_line::parse(line, self.max_line_bytes);
            }
        }
    }
}

/// Strips a byte order mark, which may start any line because files get concatenated.
fn without_bom(line: &[u8]) -> &[u8] {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_string_is_refused_at_the_limit() {
        let mut lines = Lines::new(b"{\"value\":\"".chain(io::repeat(b'a'))).unwrap();
        lines.max_line_bytes = 3_000_000;
        assert_eq!(lines.next().unwrap_err().message, "it is longer than 3000000 bytes");
    }

    #[test]
    fn an_endless_line_that_starts_badly_is_refused_early() {
        for start in ["[", "{\"table\":\"t\"}", "{\"size\":\""] {
            let mut lines = Lines::new(start.as_bytes().chain(io::repeat(b'a'))).unwrap();
            lines.next().unwrap_err();
            assert_eq!(lines.line.len(), FIRST_CHECK_BYTES);
        }
    }
}
