//! The small encodings that every format shares. Decoding never panics: bad bytes give `None`.

use std::ops::Range;
use std::path::Path;

use pentimento_base::{ErrorKind, Result, Timestamp, error};

use crate::errors;

/// The format version that this release writes, and the newest that it reads.
const FORMAT_VERSION: u32 = 2;
pub const CHECKSUM_BYTES: usize = 4;
/// Magic number, version and their checksum. Every future version starts the same way, which is
/// how a newer file is told from a damaged one.
pub const PREAMBLE_BYTES: usize = 8 + 4 + CHECKSUM_BYTES;

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_varints(out: &mut Vec<u8>, numbers: impl IntoIterator<Item = u64>) {
    numbers.into_iter().for_each(|number| put_varint(out, number));
}

#[inline]
pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends a value, or the tombstone that `None` stands for.
#[inline]
pub fn put_value(out: &mut Vec<u8>, value: Option<&[u8]>) {
    put_value_length(out, value);
    out.extend_from_slice(value.unwrap_or_default());
}

/// Appends the part of [`put_value`] that precedes the value's bytes.
#[inline]
pub fn put_value_length(out: &mut Vec<u8>, value: Option<&[u8]>) {
    put_varint(out, value.map_or(0, |value| value.len() as u64 + 1));
}

/// Appends the checksum of `out[from..]`.
pub fn put_checksum(out: &mut Vec<u8>, from: usize) {
    let checksum = crc32fast::hash(&out[from..]);
    out.extend_from_slice(&checksum.to_le_bytes());
}

/// The bytes before a trailing checksum, if it is theirs.
pub fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (covered, checksum) = bytes.split_last_chunk()?;
    (crc32fast::hash(covered) == u32::from_le_bytes(*checksum)).then_some(covered)
}

pub fn preamble(magic: &[u8; 8]) -> Vec<u8> {
    let mut out = [&magic[..], &FORMAT_VERSION.to_le_bytes()].concat();
    put_checksum(&mut out, 0);
    out
}

/// Checks the first bytes of the file at `path`, and returns its format version.
pub fn check_preamble(bytes: &[u8], magic: &[u8; 8], path: &Path) -> Result<u32> {
    let fields = bytes.get(..PREAMBLE_BYTES).and_then(checked);
    let version = fields.and_then(|fields| fields.strip_prefix(magic)?.try_into().ok());
    match version.map(u32::from_le_bytes) {
        Some(version @ 1..=FORMAT_VERSION) => Ok(version),
        Some(version) if version > FORMAT_VERSION => {
            let message = format!(
                "{path:?} has format version {version}, and this release reads up to \
                 {FORMAT_VERSION}; open it with a newer release"
            );
            Err(error::new(ErrorKind::UnsupportedFormat, message))
        }
        _ => Err(errors::damaged(path, "its header is not valid")),
    }
}

/// Reads fields in order.
pub struct Reader<'a> {
    bytes: &'a [u8],
    pub position: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::at(bytes, 0)
    }

    #[inline]
    pub fn at(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.position >= self.bytes.len()
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        let byte = *self.bytes.get(self.position)?;
        self.position += 1;
        Some(byte)
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Option<u64> {
        let first = self.byte()?;
        if first < 0x80 {
            return Some(first.into());
        }
        let (mut number, mut shift) = (u64::from(first & 0x7f), 7);
        while shift < 64 {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
        None
    }

    /// Passes over `length` bytes and says where they lie.
    #[inline]
    pub fn span(&mut self, length: u64) -> Option<Range<usize>> {
        let start = self.position;
        let end = start.checked_add(usize::try_from(length).ok()?)?;
        self.bytes.get(start..end)?;
        self.position = end;
        Some(start..end)
    }

    #[inline]
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.varint()?;
        Some(&self.bytes[self.span(length)?])
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes[self.span(N as u64)?].try_into().ok()
    }

    pub fn commit(&mut self) -> Option<Timestamp> {
        self.varint().map(Timestamp).filter(|&commit| commit < Timestamp::MAX)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        std::str::from_utf8(self.bytes()?).ok()
    }

    /// Where the value written by [`put_value`] lies.
    #[inline]
    pub fn value_span(&mut self) -> Option<Option<Range<usize>>> {
        match self.varint()? {
            0 => Some(None),
            length => self.span(length - 1).map(Some),
        }
    }

    /// Reads a count and then that many items. The count may be damaged, so nothing is reserved.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.varint()?).map(|_| item(self)).collect()
    }
}
