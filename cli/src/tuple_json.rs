//! Typed keys as JSON, and the shapes that tables record of them.
//!
//! A key of one element is that element, and a longer key is an array. An element is an integer, a
//! boolean, a string, or bytes as `{"$hex":"…"}`. A UUID is a string, where the shape says so.

use std::io::{self, Write};

use foundationdb_tuple::{PackResult, TupleDepth, TupleUnpack, pack_into};
use serde_json::value::RawValue;

use crate::escape::{quoted, write_json};

/// One element of a key.
#[derive(Debug)]
pub enum Element {
    Unsigned(u128),
    Negative(i128),
    Bool(bool),
    Text(String),
    Bytes(Vec<u8>),
}

impl<'a> TupleUnpack<'a> for Element {
    fn unpack(input: &'a [u8], depth: TupleDepth) -> PackResult<(&'a [u8], Self)> {
        (u128::unpack(input, depth).map(|(rest, it)| (rest, Self::Unsigned(it))))
            .or_else(|_| i128::unpack(input, depth).map(|(rest, it)| (rest, Self::Negative(it))))
            .or_else(|_| bool::unpack(input, depth).map(|(rest, it)| (rest, Self::Bool(it))))
            .or_else(|_| String::unpack(input, depth).map(|(rest, it)| (rest, Self::Text(it))))
            .or_else(|_| Vec::unpack(input, depth).map(|(rest, it)| (rest, Self::Bytes(it))))
    }
}

/// The elements of a key, if it is one or more of the kinds that typed keys have.
pub fn unpack(key: &[u8]) -> Option<Vec<Element>> {
    foundationdb_tuple::unpack(key).ok().filter(|_| !key.is_empty())
}

pub fn pack(elements: &[Element]) -> Vec<u8> {
    let mut key = Vec::new();
    for element in elements {
        match element {
            Element::Unsigned(number) => pack_into(number, &mut key),
            Element::Negative(number) => pack_into(number, &mut key),
            Element::Bool(flag) => pack_into(flag, &mut key),
            Element::Text(text) => pack_into(text, &mut key),
            Element::Bytes(bytes) => pack_into(bytes, &mut key),
        };
    }
    key
}

/// The type of one element of a shape.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Integer { min: i128, max: u128 },
    Bool,
    Text,
    Bytes { length: Option<usize> },
    Uuid,
}

impl Type {
    fn parse(name: &str) -> Option<Self> {
        let bits = |sign| {
            name.strip_prefix(sign)?.parse().ok().filter(|it| [8, 16, 32, 64, 128].contains(it))
        };
        Some(match (name, bits('u'), bits('i')) {
            (_, Some(bits), _) => Self::Integer { min: 0, max: u128::MAX >> (128 - bits) },
            (_, _, Some(bits)) => {
                Self::Integer { min: i128::MIN >> (128 - bits), max: u128::MAX >> (129 - bits) }
            }
            ("enum", ..) => Self::Integer { min: i128::MIN, max: u128::MAX },
            ("bool", ..) => Self::Bool,
            ("String", ..) => Self::Text,
            ("Vec<u8>", ..) => Self::Bytes { length: None },
            ("Uuid", ..) => Self::Uuid,
            _ => Self::Bytes {
                length: Some(name.strip_prefix("[u8; ")?.strip_suffix(']')?.parse().ok()?),
            },
        })
    }

    fn admits(self, element: &Element) -> bool {
        match (self, element) {
            (Self::Integer { max, .. }, Element::Unsigned(number)) => *number <= max,
            (Self::Integer { min, .. }, Element::Negative(number)) => *number >= min,
            (Self::Bool, Element::Bool(_)) | (Self::Text, Element::Text(_)) => true,
            (Self::Bytes { length }, Element::Bytes(it)) => {
                length.is_none_or(|length| it.len() == length)
            }
            (Self::Uuid, Element::Bytes(bytes)) => bytes.len() == 16,
            _ => false,
        }
    }
}

/// The types of a key's elements. With none, nothing is known of them.
#[derive(Default)]
pub struct Shape(Vec<Type>);

impl Shape {
    /// The shape of keys or values that are plain bytes.
    pub const RAW: &str = "Raw";

    /// `None` for [`RAW`](Self::RAW), and for what is no shape.
    pub fn parse(shape: &str) -> Option<Self> {
        let listed = shape.strip_prefix('(').and_then(|it| it.strip_suffix(')'));
        let types: Vec<_> =
            listed.unwrap_or(shape).split(", ").map(Type::parse).collect::<Option<_>>()?;
        (listed.is_some() == (types.len() > 1)).then_some(Self(types))
    }

    /// Whether the program would read the key, and write it the same way.
    pub fn admits(&self, key: &[u8]) -> bool {
        unpack(key)
            .is_some_and(|it| it.len() == self.0.len() && self.starts_with(&it) && pack(&it) == key)
    }

    pub fn starts_with(&self, elements: &[Element]) -> bool {
        self.0.is_empty()
            || (elements.len() <= self.0.len()
                && self.0.iter().zip(elements).all(|(of, it)| of.admits(it)))
    }

    /// Whether a key is one string, or one run of bytes.
    pub fn is_one_string(&self) -> bool {
        matches!(self.0[..], [Type::Text | Type::Bytes { .. }])
    }

    /// Reads a key, or its first elements. A lone string or UUID needs no quotes.
    pub fn read_json(&self, json: &str) -> Result<Vec<Element>, String> {
        let mut elements = Vec::new();
        if matches!(self.0[..], [Type::Text | Type::Uuid]) && !json.starts_with(['"', '[']) {
            elements.push(Element::Text(json.to_owned()));
        } else {
            let whole: &RawValue = serde_json::from_str(json).map_err(|cause| cause.to_string())?;
            let parts = serde_json::from_str(whole.get()).unwrap_or_else(|_| vec![whole]);
            elements =
                parts.into_iter().map(|it| read_element(it.get())).collect::<Result<_, _>>()?;
        }
        for (element, _) in elements.iter_mut().zip(&self.0).filter(|(_, of)| **of == Type::Uuid) {
            if let Element::Text(text) = element
                && let Ok(bytes) = hex::decode(text.replace('-', ""))
            {
                *element = Element::Bytes(bytes);
            }
        }
        if elements.is_empty() { Err("it has no element".to_owned()) } else { Ok(elements) }
    }

    pub fn write_json(&self, out: &mut impl Write, elements: &[Element]) -> io::Result<()> {
        let is_array = elements.len() > 1;
        for (place, element) in elements.iter().enumerate() {
            out.write_all(if place > 0 {
                b","
            } else if is_array {
                b"["
            } else {
                b""
            })?;
            match element {
                Element::Unsigned(number) => write!(out, "{number}"),
                Element::Negative(number) => write!(out, "{number}"),
                Element::Bool(flag) => write!(out, "{flag}"),
                Element::Text(text) => write_json(out, text),
                Element::Bytes(bytes)
                    if bytes.len() == 16 && self.0.get(place) == Some(&Type::Uuid) =>
                {
                    let groups =
                        [0..4, 4..6, 6..8, 8..10, 10..16].map(|it| hex::encode(&bytes[it]));
                    write!(out, "\"{}\"", groups.join("-"))
                }
                Element::Bytes(bytes) => write!(out, "{{\"$hex\":\"{}\"}}", hex::encode(bytes)),
            }?;
        }
        out.write_all(if is_array { b"]" } else { b"" })
    }
}

fn read_element(json: &str) -> Result<Element, String> {
    let bytes = || {
        let object: serde_json::Map<_, _> = serde_json::from_str(json).ok()?;
        hex::decode(object.get("$hex").filter(|_| object.len() == 1)?.as_str()?).ok()
    };
    (json.parse().ok().map(Element::Unsigned))
        .or_else(|| json.parse().ok().filter(|&it| it < 0).map(Element::Negative))
        .or_else(|| json.parse().ok().map(Element::Bool))
        .or_else(|| serde_json::from_str(json).ok().map(Element::Text))
        .or_else(|| bytes().map(Element::Bytes))
        .ok_or_else(|| {
            format!("{} is not an integer, a boolean, a string or {{\"$hex\":\"…\"}}", quoted(json))
        })
}
