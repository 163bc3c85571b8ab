//! Shows users' bytes so that they can neither drive a terminal nor break a line in two.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

/// Whether `c` is a control character, a line separator, or a character that reorders text.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether nothing needs escaping. It has no early exit, so that the compiler can vectorise it.
fn is_plain_ascii(bytes: &[u8]) -> bool {
    bytes.iter().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~') & (*byte != b'\\'))
}

fn write_escaping<W: Write + ?Sized>(
    out: &mut W,
    text: &str,
    escape: impl Fn(&mut W, char) -> io::Result<()>,
) -> io::Result<()> {
    let mut written = 0;
    if !is_plain_ascii(text.as_bytes()) {
        for (at, c) in text.char_indices().filter(|&(_, c)| c == '\\' || needs_escape(c)) {
            out.write_all(&text.as_bytes()[written..at])?;
            escape(out, c)?;
            written = at + c.len_utf8();
        }
    }
    out.write_all(&text.as_bytes()[written..])
}

/// Writes text as it is, but escapes backslashes, control characters and bytes that are not UTF-8.
pub fn write_text(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    bytes.utf8_chunks().try_for_each(|chunk| {
        write_escaping(out, chunk.valid(), |out, c| match c.is_ascii() {
            true => write!(out, "{}", (c as u8).escape_ascii()),
            false => write!(out, "{}", c.escape_unicode()),
        })?;
        chunk.invalid().iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
    })
}

/// Bytes for a message: quoted, escaped, and cut if long.
pub fn quoted(bytes: impl AsRef<[u8]>) -> String {
    const SHOWN_BYTES: usize = 96;
    let (bytes, mut shown) = (bytes.as_ref(), Vec::new());
    write_text(&mut shown, &bytes[..bytes.len().min(SHOWN_BYTES)]).expect("a Vec takes any write");
    let cut = if bytes.len() > SHOWN_BYTES { "..." } else { "" };
    format!("\"{}\"{cut}", String::from_utf8_lossy(&shown))
}

/// Writes compact JSON, also escaping the control characters that JSON would let through.
pub fn write_json(out: &mut impl Write, value: &(impl Serialize + ?Sized)) -> io::Result<()> {
    Ok(value.serialize(&mut Serializer::with_formatter(out, TerminalSafe))?)
}

struct TerminalSafe;

impl Formatter for TerminalSafe {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        write_escaping(out, fragment, |out, c| write!(out, "\\u{:04x}", u32::from(c)))
    }
}
