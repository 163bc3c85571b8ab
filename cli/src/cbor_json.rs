//! Typed values as JSON, such that what is shown can be stored again unchanged.
//!
//! What JSON has no word for becomes an object with one field, whose name starts with `$`.
//! `docs/cli.md` lists them.

use ciborium::Value;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// What starts a value in the library's readable form. It is a tag, spelled longer than it need be.
const READABLE_PREFIX: &[u8] = b"\xda\x00\x00\xd9\xf7";
const READABLE: &str = "$readable";

/// A stored value, which serializes as its JSON.
pub struct Stored {
    item: Value,
    is_readable: bool,
}

/// `None` unless `bytes` are exactly one CBOR item.
pub fn decode(bytes: &[u8]) -> Option<Stored> {
    let readable = bytes.strip_prefix(READABLE_PREFIX);
    let mut rest = readable.unwrap_or(bytes);
    let item = ciborium::from_reader(&mut rest).ok().filter(|_| rest.is_empty())?;
    Some(Stored { item, is_readable: readable.is_some() })
}

fn special<S: Serializer>(to: S, name: &str, content: impl Serialize) -> Result<S::Ok, S::Error> {
    let mut object = to.serialize_map(Some(1))?;
    object.serialize_entry(name, &content)?;
    object.end()
}

/// The name and content of a map that has the form of a special object.
fn as_special(entries: &[(Value, Value)]) -> Option<(&str, &Value)> {
    match entries {
        [(Value::Text(name), content)] if name.starts_with('$') => Some((name, content)),
        _ => None,
    }
}

impl Serialize for Stored {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let item = Item(&self.item);
        if self.is_readable { special(to, READABLE, item) } else { item.serialize(to) }
    }
}

struct Item<'a>(&'a Value);

impl Serialize for Item<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Bytes(bytes) => special(to, "$hex", hex::encode(bytes)),
            Value::Float(number) if !number.is_finite() => {
                special(to, "$float", number.to_string())
            }
            // Left to itself, a number that fits an `f32` would get only the digits of one.
            Value::Float(number) => to.serialize_f64(*number),
            Value::Integer(number) if i128::from(*number) < i64::MIN.into() => {
                special(to, "$integer", i128::from(*number).to_string())
            }
            Value::Tag(tag, item) => special(to, "$tag", (tag, Item(item))),
            Value::Array(items) => to.collect_seq(items.iter().map(Item)),
            Value::Map(entries) => {
                let pairs = entries.iter().map(|(key, value)| (Item(key), Item(value)));
                match entries.iter().all(|(key, _)| key.is_text()) && as_special(entries).is_none()
                {
                    true => to.collect_map(pairs),
                    false => special(to, "$map", Vec::from_iter(pairs)),
                }
            }
            plain => plain.serialize(to),
        }
    }
}

pub fn encode(json: &str) -> Result<Vec<u8>, String> {
    let mut item: Value = serde_json::from_str(json).map_err(|cause| cause.to_string())?;
    let mut bytes = Vec::new();
    if let Some((READABLE, content)) = item.as_map().and_then(|entries| as_special(entries)) {
        (item, bytes) = (content.clone(), READABLE_PREFIX.to_vec());
    }
    ciborium::into_writer(&resolve(&item)?, &mut bytes).map_err(|cause| cause.to_string())?;
    Ok(bytes)
}

/// Replaces each special object by what it stands for.
fn resolve(item: &Value) -> Result<Value, String> {
    let pair = |key, value| Ok::<_, String>((resolve(key)?, resolve(value)?));
    let entries = match item {
        Value::Array(items) => {
            return items.iter().map(resolve).collect::<Result<_, _>>().map(Value::Array);
        }
        Value::Map(entries) => entries,
        plain => return Ok(plain.clone()),
    };
    let Some((name, content)) = as_special(entries) else {
        return entries
            .iter()
            .map(|(key, value)| pair(key, value))
            .collect::<Result<_, _>>()
            .map(Value::Map);
    };
    let malformed =
        || format!("{name:?} is not one of the forms in the manual, or has the wrong content");
    let resolved = match (name, content) {
        ("$hex", Value::Text(text)) => hex::decode(text).ok().map(Value::Bytes),
        ("$float", Value::Text(text)) => text.parse().ok().map(Value::Float),
        ("$integer", Value::Text(text)) => text.parse::<i128>().ok().map(Value::from),
        ("$tag", Value::Array(parts)) => match &parts[..] {
            [Value::Integer(tag), item] => u64::try_from(*tag)
                .ok()
                .zip(Some(resolve(item)?))
                .map(|(tag, item)| Value::Tag(tag, item.into())),
            _ => None,
        },
        ("$map", Value::Array(pairs)) => {
            let entries = pairs.iter().map(|it| match it.as_array().map(Vec::as_slice) {
                Some([key, value]) => pair(key, value),
                _ => Err(malformed()),
            });
            Some(Value::Map(entries.collect::<Result<_, _>>()?))
        }
        _ => None,
    };
    resolved.ok_or_else(malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_is_shown_with_all_its_digits() {
        for number in [3_000_000.25, 4_294_967_296.0, 0.1, f64::from(0.1_f32), -0.0, 65_504.0] {
            let shown = serde_json::to_string(&Item(&Value::Float(number))).unwrap();
            let stored: f64 = ciborium::from_reader(&encode(&shown).unwrap()[..]).unwrap();
            assert_eq!(stored.to_bits(), number.to_bits(), "{number} was shown as {shown}");
        }
    }
}
