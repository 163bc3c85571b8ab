//! What `put` accepts, `get` returns: values that serde writes more easily than it reads.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::{self, Debug};
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use pentimento::typed::Value;
use pentimento::{Bytes, Db, ErrorKind, Table};
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ADDRESS: IpAddr = IpAddr::V4(V4);

trait Stored: Serialize + DeserializeOwned + 'static {}
impl<V: Serialize + DeserializeOwned + 'static> Stored for V {}

fn table<V: Value>() -> Table<u8, V> {
    Db::in_memory().table("things").unwrap().typed()
}

/// What `get` returns after a `put` of `value`, and the bytes between them.
#[track_caller]
fn store<V: Stored>(value: &V) -> (V, Bytes) {
    let table = table::<V>();
    table.put(1, value).unwrap();
    (table.get(1).unwrap().unwrap(), table.raw().iter().next().unwrap().unwrap().1)
}

#[track_caller]
fn reads_back<V: Stored + Debug + PartialEq>(value: V) -> Bytes {
    let (read, bytes) = store(&value);
    assert_eq!(read, value);
    bytes
}

/// What `get` returns for a value that must be stored as plain `ciborium` stores it.
#[track_caller]
fn store_compact<V: Stored>(value: &V) -> V {
    let ((read, bytes), mut compact) = (store(value), Vec::new());
    ciborium::into_writer(value, &mut compact).unwrap();
    assert_eq!(bytes, compact);
    read
}

#[track_caller]
fn is_refused<V: Stored>(value: &V, advice: &str) {
    let table = table::<V>();
    for error in [table.put(1, value).unwrap_err(), table.insert(1, value).unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Encoding);
        let message = format!("{:#}", anyhow::Error::from(error));
        assert!(message.contains("\"things\"") && message.contains(advice), "{message}");
    }
    assert!(table.raw().iter().next().is_none());
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Field<T> {
    field: T,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flattened<T> {
    #[serde(flatten)]
    rest: T,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged<T> {
    Only { field: T },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged<A, B> {
    First(A),
    Second(B),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Newtype(i8),
    Tuple(char, f32),
    Struct { sides: Option<u64> },
}

/// Alone, and in each place where serde reads through its buffer. The last two swallow errors.
#[track_caller]
fn reads_back_anywhere<T: Stored + Clone + Debug + PartialEq>(value: T) {
    let field = || Field { field: value.clone() };
    reads_back(value.clone());
    reads_back(Tagged::Only { field: value.clone() });
    reads_back(Flattened { rest: field() });
    reads_back(Flattened { rest: Some(field()) });
    reads_back(Untagged::<_, serde_json::Value>::First(field()));
}

#[test]
fn types_that_depend_on_the_format_read_back() {
    reads_back_anywhere(ADDRESS);
    reads_back_anywhere(SocketAddr::new("2001:db8::1".parse().unwrap(), 80));
    reads_back_anywhere(HashMap::from([(ADDRESS, 1), ("::1".parse().unwrap(), 2)]));
    reads_back(Untagged::<Ipv4Addr, Vec<u8>>::First(V4));
    reads_back(Untagged::<Ipv4Addr, Vec<u8>>::Second(V4.octets().into()));
}

#[test]
fn units_and_nested_options_read_back() {
    reads_back_anywhere(());
    reads_back_anywhere(PhantomData::<u8>);
    reads_back_anywhere(Some(()));
    reads_back_anywhere(Some(serde_json::Value::Null));
    reads_back_anywhere(vec![None, Some(None), Some(Some(None)), Some(Some(Some(1)))]);
    reads_back_anywhere(BTreeMap::from([(None, 1), (Some(None), 2), (Some(Some(0)), 3)]));
}

#[test]
fn every_kind_of_data_reads_back_in_either_form() {
    let shapes =
        [Shape::Unit, Shape::Newtype(-1), Shape::Tuple('🎨', 0.1), Shape::Struct { sides: None }];
    let scalars = (true, u64::MAX, i64::MIN, f64::INFINITY, '\0', c"bytes".to_owned());
    let data = (shapes, scalars, BTreeMap::from([((1, 'a'), "text".to_owned())]));
    reads_back_anywhere(data.clone());
    reads_back_anywhere((data, ADDRESS));
    let wide = ([0, u128::MAX], [i128::MIN, -1 << 64, -1, 1, i128::MAX]);
    reads_back((wide, Tagged::Only { field: ADDRESS }));
    reads_back(Flattened { rest: BTreeMap::from([(7, 'a')]) });
    assert!(store(&(f32::NAN, Some(()))).0.0.is_nan());
    assert!(store_compact(&Field { field: f64::NAN }).field.is_nan());
}

#[test]
fn a_wide_integer_in_serdes_buffer_is_refused() {
    fn refused_anywhere<T: Stored + Copy>(field: T) {
        let advice = "store it as a string";
        is_refused(&Tagged::Only { field }, advice);
        is_refused(&Flattened { rest: Field { field } }, advice);
        is_refused(&Flattened { rest: Some(Field { field }) }, advice);
        is_refused(&Untagged::<T, f64>::First(field), advice);
    }
    [1, u128::MAX].into_iter().for_each(refused_anywhere);
    [-1, i128::MIN].into_iter().for_each(refused_anywhere);
}

#[test]
fn a_value_that_its_own_type_rejects_or_mistakes_is_refused() {
    #[derive(Serialize, Deserialize)]
    struct Login {
        #[serde(skip_serializing_if = "String::is_empty")]
        password: String,
    }
    store_compact(&Login { password: "secret".into() });
    is_refused(&Login { password: String::new() }, "missing field `password`; make the type's");
    is_refused(&Untagged::<String, IpAddr>::Second(ADDRESS), "give the enum a tag");
}

#[test]
fn long_strings_and_bytes_can_be_lent_to_a_visitor() {
    #[derive(Clone, Debug, PartialEq)]
    struct Lent<const IS_TEXT: bool>(String);

    impl<const IS_TEXT: bool> Serialize for Lent<IS_TEXT> {
        fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            if IS_TEXT { to.serialize_str(&self.0) } else { to.serialize_bytes(self.0.as_bytes()) }
        }
    }

    impl<'de, const IS_TEXT: bool> Deserialize<'de> for Lent<IS_TEXT> {
        fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            let empty = Self(String::new());
            if IS_TEXT { from.deserialize_str(empty) } else { from.deserialize_bytes(empty) }
        }
    }

    impl<const IS_TEXT: bool> Visitor<'_> for Lent<IS_TEXT> {
        type Value = Self;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text")
        }

        fn visit_str<E>(self, text: &str) -> Result<Self, E> {
            Ok(Self(text.into()))
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self, E> {
            Ok(Self(str::from_utf8(bytes).unwrap().into()))
        }
    }

    for length in [0, 1021, 1022, 1025, 4096, 4097, 1 << 20] {
        let text = "a".repeat(length);
        assert!(store_compact(&Lent::<true>(text.clone())).0 == text);
        assert!(store_compact(&Lent::<false>(text.clone())).0 == text);
        let keyed = Flattened { rest: BTreeMap::from([(text, 1)]) };
        assert!(store_compact(&keyed) == keyed);
    }
}

#[test]
fn nesting_reads_back_or_is_refused_without_overflowing_the_stack() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Reply {
        to: Option<Box<Reply>>,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Count(Option<Box<Count>>);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum List {
        End,
        Link { next: Box<List> },
    }
    let replies = |n| (1..n).fold(Reply { to: None }, |to, _| Reply { to: Some(Box::new(to)) });
    let count = |n| (0..n).fold(Count(None), |less, _| Count(Some(Box::new(less))));
    let list = |n| (0..n).fold(List::End, |next, _| List::Link { next: Box::new(next) });

    assert_eq!(store_compact(&replies(256)), replies(256));
    assert_eq!(store_compact(&list(127)), list(127));
    reads_back((replies(255), Some(())));
    reads_back(count(256));
    is_refused(&replies(257), "nested over 256 deep");
    is_refused(&list(129), "nested over 256 deep");
    is_refused(&count(257), "use an enum");
    // Dropping these would overflow the stack.
    is_refused(Box::leak(Box::new(replies(200_000))), "nested over 256 deep");
    is_refused(Box::leak(Box::new(count(200_000))), "nested over 256 deep");

    let rows = table::<Reply>();
    for start in [&b""[..], b"\xda\0\0\xd9\xf7"] {
        rows.raw().put(b"\x14", [start, &b"\xa1\x62to".repeat(200_000)].concat()).unwrap();
        assert_eq!(rows.get(0).unwrap_err().kind(), ErrorKind::Encoding);
    }
}

#[test]
fn a_type_may_read_back_differently_on_purpose() {
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Session {
        #[serde(skip_serializing, default)]
        password: String,
        #[serde(skip_deserializing)]
        cache: Option<(IpAddr, u128, Option<()>)>,
        peers: HashSet<u16>,
    }
    let peers = || (0..100).collect();
    let full = || Session {
        password: "secret".into(),
        cache: Some((ADDRESS, 1, Some(()))),
        peers: peers(),
    };
    let bare = || Session { peers: peers(), ..Session::default() };
    assert_eq!(store_compact(&full()), bare());
    assert_eq!(store_compact(&Tagged::Only { field: full() }), Tagged::Only { field: bare() });
    assert_eq!(store(&(full(), Some(()))).0, (bare(), Some(())));
}

#[test]
fn a_type_may_tell_null_from_absent_in_its_own_way() {
    fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<u8>>, D::Error> {
        Option::deserialize(from).map(Some)
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Patch {
        #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
        age: Option<Option<u8>>,
    }
    let patch = Patch { age: Some(None) };
    assert_eq!(store_compact(&patch), patch);
    reads_back_anywhere((patch, ADDRESS));
}

/// Users' files hold these bytes.
#[test]
fn the_stored_bytes_of_both_forms_never_change() {
    assert_eq!(reads_back(ADDRESS), &b"\xa1\x62V4\x84\x18\xc0\x00\x02\x01"[..]);
    assert_eq!(reads_back(u128::MAX), [&b"\xc2\x50"[..], &[0xff; 16]].concat());
    assert_eq!(
        reads_back(Tagged::Only { field: ADDRESS }),
        &b"\xda\0\0\xd9\xf7\xa2\x64type\x64Only\x65field\x69192.0.2.1"[..]
    );
    assert_eq!(reads_back(Some(None::<u8>)), &b"\xda\0\0\xd9\xf7\xdaSome\xf6"[..]);
    let self_described = ciborium::tag::Required::<_, 55799>(ADDRESS);
    assert_eq!(store_compact(&self_described), self_described);
}

#[test]
fn generic_code_needs_no_deserialize_bound_and_is_checked_too() {
    fn put<V: Value + Serialize>(value: V) -> pentimento::Result<()> {
        table::<V>().put(1, value)
    }
    put(Tagged::Only { field: 1 }).unwrap();
    assert_eq!(put(Tagged::Only { field: 1u128 }).unwrap_err().kind(), ErrorKind::Encoding);
}
