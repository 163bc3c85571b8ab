//! The ways in which keys and values can be spelled in arguments and in plain output.

use std::fmt::Display;
use std::io::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use base64::write::EncoderWriter;

use crate::escape;
use crate::failure::{Failure, Result};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum KeyEncoding {
    Text,
    Hex,
    Base64,
    /// A typed key, as JSON
    Tuple,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ValueEncoding {
    Text,
    Hex,
    Base64,
    /// A typed value, as JSON
    Cbor,
}

impl KeyEncoding {
    /// `None` if it spells typed data, and not any bytes.
    pub fn of_bytes(self) -> Option<Encoding> {
        match self {
            Self::Text => Some(Encoding::Text),
            Self::Hex => Some(Encoding::Hex),
            Self::Base64 => Some(Encoding::Base64),
            Self::Tuple => None,
        }
    }
}

impl ValueEncoding {
    /// `None` if it spells typed data, and not any bytes.
    pub fn of_bytes(self) -> Option<Encoding> {
        match self {
            Self::Text => Some(Encoding::Text),
            Self::Hex => Some(Encoding::Hex),
            Self::Base64 => Some(Encoding::Base64),
            Self::Cbor => None,
        }
    }
}

/// A spelling that suits any bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Text,
    Hex,
    Base64,
}

impl Encoding {
    /// The bytes that `spelled` stands for. `what` names it in an error.
    pub fn decode(self, what: impl Display, spelled: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::Text => Ok(spelled.to_vec()),
            Self::Hex => hex::decode(spelled)
                .map_err(|cause| Failure::invalid(format!("{what} is not valid hex: {cause}"))),
            Self::Base64 => BASE64_STANDARD
                .decode(spelled)
                .map_err(|cause| Failure::invalid(format!("{what} is not valid base64: {cause}"))),
        }
    }

    /// Writes `bytes` on one line, in a form that is safe on a terminal.
    pub fn write(self, out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Text => escape::write_text(out, bytes),
            Self::Hex => {
                bytes.chunks(4096).try_for_each(|part| out.write_all(hex::encode(part).as_bytes()))
            }
            Self::Base64 => {
                let mut encoder = EncoderWriter::new(out, &BASE64_STANDARD);
                encoder.write_all(bytes)?;
                encoder.finish().map(drop)
            }
        }
    }
}
