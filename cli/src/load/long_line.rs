//! Parses a line that is too long to hold, as it is read.
//!
//! Escapes can make a valid line six times the size of its row, so a limit on the line alone would be
//! far more than a row needs. The JSON parser keeps only the string that it is in, unescaped, and the
//! reader here stops it as soon as that string passes its field's limit.

use std::cell::Cell;
use std::io::{self, BufRead, Read};

use super::entry::{self, Entry, StringLimit};
use crate::failure::{Failure, Result};

/// Takes one line from `input`, which starts at the line's start. `None` for a blank line.
pub fn parse(input: impl BufRead, max_line_bytes: usize) -> Result<Option<Entry<'static>>> {
    let string_limit = Cell::new(StringLimit::FIELD_NAME);
    let mut line = BoundedLine {
        input,
        max_line_bytes,
        line_bytes: 0,
        string_limit: &string_limit,
        string_bytes: 0,
        state: State::Blank,
        has_ended: false,
        failure: None,
    };
    let entry = entry::parse_stream(&mut line, &string_limit);
    match line.failure {
        Some(failure) => Err(failure),
        None if line.state == State::Blank => Ok(None),
        None => entry.map(Some),
    }
}

/// Where in the JSON the last byte left off.
#[derive(Clone, Copy, PartialEq)]
enum State {
    /// There has been nothing but white space.
    Blank,
    BetweenStrings,
    InString,
    AfterBackslash,
    InUnicodeEscape {
        digits: u8,
        unit: u32,
    },
}

struct BoundedLine<'a, R> {
    input: R,
    max_line_bytes: usize,
    line_bytes: usize,
    /// The parser sets this as it comes to each field.
    string_limit: &'a Cell<StringLimit>,
    /// The size of the current string once it is unescaped.
    string_bytes: usize,
    state: State,
    has_ended: bool,
    /// Why reading stopped, which the parser's error would not keep whole.
    failure: Option<Failure>,
}

impl<R: BufRead> BoundedLine<'_, R> {
    #[inline]
    fn next_byte(&mut self) -> Result<Option<u8>> {
        if self.has_ended {
            return Ok(None);
        }
        let byte = loop {
            match self.input.fill_buf() {
                Ok(buffered) => break buffered.first().copied(),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(Failure::io("read it", cause)),
            }
        };
        self.input.consume(usize::from(byte.is_some()));
        let Some(byte) = byte.filter(|&byte| byte != b'\n') else {
            self.has_ended = true;
            return Ok(None);
        };
        self.line_bytes += 1;
        if self.line_bytes > self.max_line_bytes {
            let limit = self.max_line_bytes;
            return Err(Failure::invalid(format!("it is longer than {limit} bytes")));
        }
        self.measure_string(byte);
        self.string_limit.get().check(self.string_bytes).map(|()| Some(byte))
    }

    /// Follows the syntax only as far as sizes need. The parser finds what is malformed.
    fn measure_string(&mut self, byte: u8) {
        use State::*;
        let (state, added) = match (self.state, byte) {
            (Blank | BetweenStrings, b'"') => (InString, 0),
            (Blank, _) if byte.is_ascii_whitespace() => (Blank, 0),
            (Blank | BetweenStrings, _) | (InString, b'"') => (BetweenStrings, 0),
            (InString, b'\\') => (AfterBackslash, 0),
            (AfterBackslash, b'u') => (InUnicodeEscape { digits: 0, unit: 0 }, 0),
            (InString | AfterBackslash, _) => (InString, 1),
            (InUnicodeEscape { digits, unit }, _) => {
                let unit = unit * 16 + char::from(byte).to_digit(16).unwrap_or(0);
                match digits {
                    // A surrogate is half of a character of four bytes.
                    3 => (InString, char::from_u32(unit).map_or(2, char::len_utf8)),
                    _ => (InUnicodeEscape { digits: digits + 1, unit }, 0),
                }
            }
        };
        self.state = state;
        self.string_bytes = if state == BetweenStrings { 0 } else { self.string_bytes + added };
    }
}

impl<R: BufRead> Read for BoundedLine<'_, R> {
    /// Gives one byte at a time, so that it is never ahead of the parser that sets its limit.
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(first) = buffer.first_mut() else { return Ok(0) };
        match self.next_byte() {
            Ok(Some(byte)) => {
                *first = byte;
                Ok(1)
            }
            Ok(None) => Ok(0),
            Err(failure) => {
                self.failure.get_or_insert(failure);
                Err(io::ErrorKind::InvalidData.into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits;

    fn key_of(spelled: &str) -> Result<usize> {
        let line = format!(r#"{{"table":"t", "key" : "{spelled}", "value":"\\"}}"#);
        parse(line.as_bytes(), usize::MAX).map(|entry| entry.unwrap().row.unwrap().0.len())
    }

    #[test]
    fn a_string_is_measured_as_it_will_be_stored() {
        let spellings =
            [("é", 2), (r"\\", 1), (r#"\""#, 1), (r"\u0000", 1), (r"\u00e9", 2), (r"\u20ac", 3)];
        for (spelled, bytes) in spellings.into_iter().chain([(r"\ud83c\udfa8", 4)]) {
            let most = limits::KEY.bytes;
            let longest = spelled.repeat(most / bytes) + &"a".repeat(most % bytes);
            assert_eq!(key_of(&longest).unwrap(), most, "{spelled}");
            // The bad escape after the byte too many shows that the parser got no further.
            let failure = key_of(&(longest + r"a\x")).unwrap_err();
            assert_eq!(failure.message, "the key is longer than the limit of 65535 bytes");
        }
    }

    #[test]
    fn endless_white_space_is_refused_at_the_lines_limit() {
        for start in ["", "{", r#"{"table":"#, r#"{"table":"t"}"#] {
            let line = io::BufReader::new(start.as_bytes().chain(io::repeat(b' ')));
            assert_eq!(parse(line, 1000).unwrap_err().message, "it is longer than 1000 bytes");
        }
    }

    #[test]
    fn one_line_is_taken_and_no_more() {
        let mut input = &b" \t\r\n{\"table\":\"t\"}\r\n{\"table\":\"caf\xe9\"}\n"[..];
        assert!(parse(&mut input, 100).unwrap().is_none());
        assert_eq!(parse(&mut input, 100).unwrap().unwrap().table, "t");
        assert!(parse(&mut input, 100).unwrap_err().message.contains("is not UTF-8"));
    }
}
