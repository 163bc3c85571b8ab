//! Standard output: streams of rows, and short reports.

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};

use crate::args::Settings;
use crate::encoding::Encoding;
use crate::escape::write_json;
use crate::failure::{Failure, Result, Status};
use crate::spelling::Spelled;

pub type Buffer = BufWriter<StdoutLock<'static>>;

pub struct Output(Buffer);

impl Output {
    pub fn new() -> Self {
        Self(BufWriter::with_capacity(64 << 10, io::stdout().lock()))
    }

    pub fn write(&mut self, write: impl FnOnce(&mut Buffer) -> io::Result<()>) -> Result<()> {
        write(&mut self.0).map_err(|cause| Failure::io("write to standard output", cause))
    }

    pub fn line(&mut self, write: impl FnOnce(&mut Buffer) -> io::Result<()>) -> Result<()> {
        self.write(|out| write(out).and_then(|()| out.write_all(b"\n")))
    }

    /// Writes a row as a line of a dump.
    pub fn dump_row(&mut self, table: &str, key: &[u8], value: &[u8]) -> Result<()> {
        self.json_row(
            table,
            Spelled::Bytes(key, Encoding::Text),
            Spelled::Bytes(value, Encoding::Text),
        )
    }

    /// As [`dump_row`](Self::dump_row), with a typed key or value as the JSON that it is.
    pub fn json_row(&mut self, table: &str, key: Spelled, value: Spelled) -> Result<()> {
        self.line(|out| {
            out.write_all(b"{\"table\":")?;
            write_json(out, table)?;
            write_field(out, b",\"key", key)?;
            write_field(out, b",\"value", value)?;
            out.write_all(b"}")
        })
    }

    /// Writes an object of strings as a line, with its fields in this order.
    pub fn dump_fields(&mut self, fields: &[(&str, &str)]) -> Result<()> {
        self.line(|out| {
            for (place, (name, text)) in fields.iter().enumerate() {
                write!(out, "{}\"{name}\":", if place == 0 { '{' } else { ',' })?;
                write_json(out, text)?;
            }
            out.write_all(b"}")
        })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write(Write::flush)
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()
    }
}

/// Writes a field whose name `opening` begins. Bytes that are not UTF-8 go under a longer name.
pub fn write_field(out: &mut Buffer, opening: &[u8], field: Spelled) -> io::Result<()> {
    out.write_all(opening)?;
    let Spelled::Bytes(bytes, _) = field else {
        return out.write_all(b"\":").and_then(|()| field.write(out));
    };
    if let Ok(text) = str::from_utf8(bytes) {
        out.write_all(b"\":")?;
        return write_json(out, text);
    }
    out.write_all(b"_base64\":\"")?;
    Encoding::Base64.write(out, bytes)?;
    out.write_all(b"\"")
}

/// Prints a command's result. A closed pipe is passed over, so that it cannot hide a bad status.
pub fn report(settings: Settings, text: impl Display, json: serde_json::Value) -> Result<()> {
    let mut output = Output::new();
    let written = output
        .line(|out| if settings.json { write_json(out, &json) } else { write!(out, "{text}") });
    match written.and_then(|()| output.finish()) {
        Err(failure) if failure.status == Status::ClosedPipe => Ok(()),
        outcome => outcome,
    }
}

/// A number with its noun, such as "1 row" or "2 rows".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
