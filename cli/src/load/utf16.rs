//! Reads UTF-16 as UTF-8. Unlike the usual decoders, it never replaces what it cannot decode.

use std::io::{self, BufRead, Read};

pub struct Utf16Reader<R> {
    input: R,
    unit: fn([u8; 2]) -> u16,
}

impl<R: BufRead> Utf16Reader<R> {
    /// `unit` settles the byte order.
    pub fn new(input: R, unit: fn([u8; 2]) -> u16) -> Self {
        Self { input, unit }
    }

    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut pair = [0; 2];
        self.input.read_exact(&mut pair).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => malformed("it ends in the middle of a character"),
            _ => cause,
        })?;
        Ok(Some((self.unit)(pair)))
    }

    fn next_char(&mut self) -> io::Result<Option<char>> {
        let Some(first) = self.next_unit()? else { return Ok(None) };
        if let Some(whole) = char::from_u32(first.into()) {
            return Ok(Some(whole));
        }
        let units = [first].into_iter().chain(self.next_unit()?);
        let paired = char::decode_utf16(units).next().transpose();
        paired.map_err(|_| malformed(&format!("it has the lone surrogate {first:#06x}")))
    }
}

impl<R: BufRead> Read for Utf16Reader<R> {
    /// Stops at the end of a line, so that an error comes while the line at fault is being read.
    /// The buffer must have room for any one character.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        assert!(buffer.len() >= char::MAX_LEN_UTF8);
        let mut filled = 0;
        while buffer.len() - filled >= char::MAX_LEN_UTF8 {
            let Some(c) = self.next_char()? else { break };
            filled += c.encode_utf8(&mut buffer[filled..]).len();
            if c == '\n' {
                break;
            }
        }
        Ok(filled)
    }
}

fn malformed(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the UTF-16 is not valid: {why}"))
}
