//! Parses and checks one line of a dump.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;
use std::io::Read;

use pentimento::tools::TableShape;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, Visitor};

use crate::encoding::Encoding;
use crate::escape::quoted;
use crate::failure::{Failure, Result};
use crate::limits::{self, Limit};
use crate::tuple_json::Shape;

const FIELDS: [&str; 11] = [
    "table",
    "key",
    "key_base64",
    "value",
    "value_base64",
    "key_shape",
    "value_shape",
    "index",
    "unique_index",
    "sequence",
    "next",
];
/// A row uses only the first fields.
const ROW_FIELDS: usize = 5;
/// In the order of `FIELDS`.
const STRING_LIMITS: [StringLimit; FIELDS.len()] = [
    StringLimit::text(limits::TABLE_NAME),
    StringLimit::text(limits::KEY),
    StringLimit::base64(limits::KEY),
    StringLimit::text(limits::VALUE),
    StringLimit::base64(limits::VALUE),
    StringLimit::text(limits::SHAPE),
    StringLimit::text(limits::SHAPE),
    StringLimit::text(limits::INDEX_NAME),
    StringLimit::text(limits::INDEX_NAME),
    StringLimit::text(limits::SEQUENCE_NAME),
    StringLimit::text(limits::NUMBER),
];
const UTF8_ADVICE: &str = "save the file as UTF-8 or UTF-16, and give binary data as \
                           \"key_base64\" or \"value_base64\"";
const EXAMPLE: &str = r#"each line is one object, such as {"table":"t","key":"k","value":"v"}"#;

type Bytes<'a> = Cow<'a, [u8]>;

/// A line of a dump: a row, a definition, or just the name of a table that must exist.
#[derive(Debug)]
pub struct Entry<'a> {
    /// It is empty for a sequence.
    pub table: Cow<'a, str>,
    pub definition: Option<Definition>,
    pub row: Option<(Bytes<'a>, Bytes<'a>)>,
    /// Whether the key and the value were given as text, and not in base64.
    pub is_text: [bool; 2],
}

/// What a line says of a database, other than a row.
#[derive(Debug)]
pub enum Definition {
    Shape(TableShape),
    Index { name: String, is_unique: bool },
    Sequence { name: String, next: u64 },
}

/// How long a JSON string can be, once unescaped, if what it spells is within a limit.
#[derive(Clone, Copy)]
pub struct StringLimit {
    of: Limit,
    bytes: usize,
}

impl StringLimit {
    pub const FIELD_NAME: Self = Self::text(limits::FIELD_NAME);

    const fn text(of: Limit) -> Self {
        Self { of, bytes: of.bytes }
    }

    const fn base64(of: Limit) -> Self {
        Self { of, bytes: of.bytes.div_ceil(3) * 4 }
    }

    pub fn check(self, bytes: usize) -> Result<()> {
        if bytes > self.bytes { Err(self.of.exceeded()) } else { Ok(()) }
    }
}

/// Parses a whole line. Returns `None` if it is blank.
pub fn parse(line: &[u8]) -> Result<Option<Entry<'_>>> {
    if !opens_object(line)? {
        return Ok(None);
    }
    let text = str::from_utf8(line).map_err(|error| {
        Failure::invalid(format!("byte {} is not UTF-8; {UTF8_ADVICE}", error.valid_up_to() + 1))
    })?;
    let fields = read_fields(serde_json::Deserializer::from_str(text), None);
    check(fields.map_err(|error| explain(error, line))?).map(Some)
}

/// Parses a line as it is read, and keeps `limit` set to the limit of the string being read.
pub fn parse_stream(line: impl Read, limit: &Cell<StringLimit>) -> Result<Entry<'static>> {
    let fields = read_fields(serde_json::Deserializer::from_reader(line), Some(limit));
    check(fields.map_err(|error| explain(error, b""))?)
}

fn read_fields<'a>(
    mut parser: serde_json::Deserializer<impl serde_json::de::Read<'a>>,
    limit: Option<&Cell<StringLimit>>,
) -> serde_json::Result<Fields<'a>> {
    let fields = parser.deserialize_map(Object { limit })?;
    parser.end().map(|()| fields)
}

fn check(fields: Fields<'_>) -> Result<Entry<'_>> {
    if fields[ROW_FIELDS..].iter().any(Option::is_some) {
        return check_definition(fields);
    }
    let [table, key, key_base64, value, value_base64, ..] = fields;
    let table = table.ok_or_else(|| Failure::invalid("the field \"table\" is missing"))?;
    limits::TABLE_NAME.check(table.as_bytes())?;
    let is_text = [key.is_some(), value.is_some()];
    let key = either(key, key_base64, limits::KEY)?;
    let value = either(value, value_base64, limits::VALUE)?;
    if key.is_some() != value.is_some() {
        let (has, lacks) = if key.is_some() { ("key", "value") } else { ("value", "key") };
        let message = format!("it has a {has}, but no \"{lacks}\" or \"{lacks}_base64\"");
        return Err(Failure::invalid(message));
    }
    Ok(Entry { table, definition: None, row: key.zip(value), is_text })
}

fn check_definition(fields: Fields<'_>) -> Result<Entry<'_>> {
    for (field, limit) in fields.iter().zip(STRING_LIMITS) {
        limit.check(field.as_deref().map_or(0, str::len))?;
    }
    let given = FIELDS.iter().zip(&fields).filter(|(_, field)| field.is_some());
    let (names, texts): (Vec<_>, Vec<_>) =
        given.map(|(name, text)| (*name, text.as_deref().unwrap_or_default())).unzip();
    let definition = match (&names[..], &texts[..]) {
        (["table", "key_shape"], [_, keys])
        | (["table", "key_shape", "value_shape"], [_, keys, Shape::RAW]) => {
            let has_raw_values = names.contains(&"value_shape");
            Definition::Shape(TableShape { keys: (*keys).to_owned(), has_raw_values })
        }
        (["table", "key_shape", "value_shape"], [.., values]) => {
            let message = format!("\"value_shape\" is {}, and can only be \"Raw\"", quoted(values));
            return Err(Failure::invalid(message));
        }
        (["table", field @ ("index" | "unique_index")], [_, name]) => {
            Definition::Index { name: (*name).to_owned(), is_unique: *field != "index" }
        }
        (["sequence", "next"], [name, next]) => {
            let no_number = |_| {
                Failure::invalid(format!("\"next\" is {}, and not a whole number", quoted(next)))
            };
            Definition::Sequence {
                name: (*name).to_owned(),
                next: next.parse().map_err(no_number)?,
            }
        }
        _ => {
            return Err(Failure::invalid(format!(
                "its fields ({}) do not go together; give table with one of key_shape, index and \
                 unique_index, or sequence with next",
                names.join(", ")
            )));
        }
    };
    let [table, ..] = fields;
    Ok(Entry {
        table: table.unwrap_or_default(),
        definition: Some(definition),
        row: None,
        is_text: [false; 2],
    })
}

/// Fails if no line that starts like this can be valid.
pub fn check_start(start: &[u8]) -> Result<()> {
    opens_object(start)?;
    match read_fields(serde_json::Deserializer::from_slice(start), None) {
        Err(error) if !error.is_eof() => Err(explain(error, start)),
        _ => Ok(()),
    }
}

/// Whether the line opens a JSON object. A line that does not is an error unless it is blank.
fn opens_object(line: &[u8]) -> Result<bool> {
    match line.trim_ascii_start() {
        [] => Ok(false),
        [b'{', ..] => Ok(true),
        other => {
            Err(Failure::invalid(format!("{} is not a JSON object; {EXAMPLE}", quoted(other))))
        }
    }
}

/// The bytes of a key or value, from whichever of its two fields is there.
fn either<'a>(text: Field<'a>, base64: Field<'a>, limit: Limit) -> Result<Option<Bytes<'a>>> {
    let name = limit.what;
    let bytes = match (text, base64) {
        (None, None) => return Ok(None),
        (Some(Cow::Borrowed(text)), None) => Cow::Borrowed(text.as_bytes()),
        (Some(Cow::Owned(text)), None) => Cow::Owned(text.into_bytes()),
        (None, Some(spelled)) => {
            Cow::Owned(Encoding::Base64.decode(format_args!("{name}_base64"), spelled.as_bytes())?)
        }
        (Some(_), Some(_)) => {
            let message = format!("it has both \"{name}\" and \"{name}_base64\"; keep one");
            return Err(Failure::invalid(message));
        }
    };
    limit.check(&bytes).map(|()| Some(bytes))
}

/// Rewords the parser's error, which takes every line for line 1.
fn explain(error: serde_json::Error, line: &[u8]) -> Failure {
    let (text, column) = (error.to_string(), error.column());
    let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
    Failure::invalid(if error.is_data() {
        format!("{cause} (column {column})")
    } else if error.is_eof() {
        format!("it ends before its object does; {EXAMPLE}")
    } else if cause.contains("hex escape") {
        format!("an escape is a lone surrogate (column {column}); give binary data in base64")
    } else if cause.contains("unicode code point") {
        format!("the string that ends at column {column} is not UTF-8; {UTF8_ADVICE}")
    } else if line.windows(2).any(|pair| pair == b"}\r") {
        "its objects are parted by a bare CR; save the file with LF or CRLF line endings".to_owned()
    } else {
        format!("it is not valid JSON: {cause} (column {column}); {EXAMPLE}")
    })
}

/// A field's string, if the line has that field.
type Field<'a> = Option<Cow<'a, str>>;
/// A line's strings, in the order of `FIELDS`.
type Fields<'a> = [Field<'a>; FIELDS.len()];

/// Reads a line's object. A derived parser would copy each string, take `null` for an absent field,
/// and print an unknown field's name unescaped.
struct Object<'l> {
    limit: Option<&'l Cell<StringLimit>>,
}

impl<'a> Visitor<'a> for Object<'_> {
    type Value = Fields<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Fields<'a>, M::Error> {
        let set_limit = |limit| self.limit.inspect(|current| current.set(limit));
        let mut fields = Fields::default();
        while let Some(name) = map.next_key_seed(Text { of: "name" })? {
            let Some(index) = FIELDS.iter().position(|field| *field == name) else {
                let (name, known) = (quoted(&*name), FIELDS.join(", "));
                return Err(de::Error::custom(format!("unknown field {name}; use only {known}")));
            };
            if fields[index].is_some() {
                return Err(de::Error::custom(format!("the field {name:?} appears twice")));
            }
            set_limit(STRING_LIMITS[index]);
            fields[index] = Some(map.next_value_seed(Text { of: FIELDS[index] })?);
            set_limit(StringLimit::FIELD_NAME);
        }
        Ok(fields)
    }
}

/// Reads a string, borrowing it unless it has escapes.
struct Text {
    of: &'static str,
}

impl<'a> DeserializeSeed<'a> for Text {
    type Value = Cow<'a, str>;

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'a> Visitor<'a> for Text {
    type Value = Cow<'a, str>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a string for {:?}", self.of)
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Self::Value, E> {
        Ok(Cow::Borrowed(text))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Cow::Owned(text.to_owned()))
    }
}
