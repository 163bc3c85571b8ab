//! Tables that a program has given shapes and indexes, and its sequences.

use std::collections::BTreeMap;

use pentimento::typed::Raw;
use pentimento::{Db, ErrorKind};
use serde::{Deserialize, Serialize};

use crate::support::{Scratch, json};

#[derive(Serialize, Deserialize, Debug, PartialEq)]
struct Order {
    item: String,
    price: f64,
}

fn order(item: &str) -> Order {
    Order { item: item.into(), price: 0.1 }
}

/// Has `orders` with a shape, `mails` with an index too, and the sequence `ids`.
fn shop() -> Scratch {
    let scratch = Scratch::new();
    let db = Db::open(scratch.path("db")).unwrap();
    let orders = db.typed_table::<(String, u8), Order>("orders").unwrap();
    for (key, item) in [(("ann", 1), "ink"), (("ann", 2), "pen"), (("anna", 1), "nib")] {
        orders.put(key, order(item)).unwrap();
    }
    let mails = db.typed_table::<String, String>("mails").unwrap();
    mails.unique_index("by_mail", String::clone).unwrap();
    mails.put("ann", "ann@example.com").unwrap();
    db.sequence("ids").unwrap().next().unwrap();
    scratch
}

#[test]
fn a_table_with_a_shape_is_read_and_written_as_json() {
    let scratch = shop();
    assert_eq!(
        scratch.run(r#"get db orders ["ann",2]"#).ok(),
        "{\"item\":\"pen\",\"price\":0.1}\n"
    );
    assert_eq!(scratch.run("get db mails ann").ok(), "\"ann@example.com\"\n");
    assert_eq!(scratch.run("scan db mails --prefix an").ok(), "\"ann\"\t\"ann@example.com\"\n");
    assert_eq!(scratch.run(r#"scan db orders --prefix ["ann"]"#).ok().lines().count(), 2);
    assert_eq!(
        json(scratch.run(r#"scan db orders --from "anna" --json"#).ok()),
        json(r#"{"table":"orders","key":["anna",1],"value":{"item":"nib","price":0.1}}"#)
    );
    scratch.run(r#"put db orders ["bo",255] {"item":"cap","price":0.1}"#).ok();
    scratch.run(r#"delete db orders ["ann",1]"#).ok();
    scratch.run(r#"get db orders ["ann",1]"#).fails(1, r#"has no key ["ann",1]"#);
    let db = Db::open(scratch.path("db")).unwrap();
    let orders = db.typed_table::<(String, u8), Order>("orders").unwrap();
    assert_eq!((orders.len().unwrap(), orders.get(("bo", 255)).unwrap()), (3, Some(order("cap"))));
}

#[test]
fn values_are_json_or_plain_as_recorded_whatever_the_rows_look_like() {
    let scratch = Scratch::new();
    let db = Db::open(scratch.path("db")).unwrap();
    db.typed_table::<Raw, String>("raw_keys").unwrap();
    // This is also the CBOR for -18.
    db.typed_table::<u8, Raw>("raw_values").unwrap().put(1, "1").unwrap();
    db.typed_table::<u8, String>("typed").unwrap();
    db.close().unwrap();
    scratch.feed("load copy -", scratch.run("dump db").ok()).ok();
    for dir in ["db", "copy"] {
        let run = |verb: &str, rest: &str| scratch.run(&format!("{verb} {dir} {rest}"));
        run("put", "raw_keys k plain").fails(2, "not valid JSON");
        run("put", r#"raw_keys k "text""#).ok();
        assert_eq!(run("get", "raw_values 1").ok(), "1");
        run("put", "raw_values 2 plain").ok();
        run("put", "typed 1 plain --value-encoding text").fails(2, "a plain value");
        run("put", "typed 1 ff --value-encoding hex").ok();
        run("put", r#"typed 2 "text""#).ok();

        let db = Db::open(scratch.path(dir)).unwrap();
        let raw_keys = db.typed_table::<Raw, String>("raw_keys").unwrap();
        assert_eq!(raw_keys.get("k").unwrap().unwrap(), "text");
        let raw_values = db.typed_table::<u8, Raw>("raw_values").unwrap();
        assert_eq!(raw_values.get(2).unwrap().unwrap(), "plain");
        assert_eq!(db.typed_table::<u8, String>("typed").unwrap().get(2).unwrap().unwrap(), "text");
        // Only the keys are checked.
        db.typed_table::<u8, Raw>("typed").and(db.typed_table::<u8, i8>("raw_values")).unwrap();
    }
}

#[test]
fn what_is_shown_can_be_stored_again_unchanged() {
    type Odd = (BTreeMap<u8, f32>, BTreeMap<String, u128>, i128, Option<Option<u8>>);
    let scratch = Scratch::new();
    let table = Db::open(scratch.path("db")).unwrap().table("t").unwrap();
    let odd: Odd =
        ([(1, f32::INFINITY)].into(), [("$hex".into(), u128::MAX)].into(), -(1 << 64), Some(None));
    table
        .typed::<(u128, i128, bool, Vec<u8>), Odd>()
        .put((u128::MAX, i128::MIN, true, [0, 0xff]), odd)
        .unwrap();
    drop(table);
    let typed = "--key-encoding tuple --value-encoding cbor";
    let row = scratch.run(&format!("scan db t {typed}")).ok().trim_end().replace('\t', " ");
    scratch.run(&format!("put copy t {row} {typed}")).ok();
    assert_eq!(scratch.run("dump copy").ok(), scratch.run("dump db").ok(), "{row}");
}

#[test]
fn a_write_that_would_break_a_shape_or_an_index_changes_no_file() {
    let scratch = shop();
    let before = scratch.files("db");
    for (command, saying) in [
        (r#"put db orders ["bo",256] 1"#, "`(String, u8)`"),
        (r#"put db orders ["bo"] 1"#, "`(String, u8)`"),
        (r#"put db orders ["bo",1.5] 1"#, "not an integer"),
        ("put db orders 1501 00 --key-encoding hex --value-encoding hex", "`(String, u8)`"),
        (r#"put db orders ["bo",1] cap"#, "not valid JSON"),
        (r#"put db orders ["bo",1] {"$what":1}"#, "$what"),
        (r#"put db orders ["bo",1] cap --value-encoding text"#, "a plain value"),
        (r#"put db mails bo "bo@example.com""#, "\"by_mail\""),
        ("delete db mails ann", "\"by_mail\""),
        ("rename db orders mails", "exists already"),
    ] {
        scratch.run(command).fails(2, saying);
    }
    for (lines, saying) in [
        (r#"{"table":"orders","key_base64":"FQE=","value_base64":"AA=="}"#, "line 1: key"),
        (r#"{"table":"mails","key":"\u0002b\u0000","value":"aa"}"#, "\"by_mail\""),
        (r#"{"table":"orders","key_shape":"u64"}"#, "(String, u8)"),
        (r#"{"table":"new","key_shape":"u65"}"#, "no key shape"),
        (
            "{\"table\":\"new\",\"key\":\"k\",\"value\":\"\"}\n{\"table\":\"new\",\"key_shape\":\"u8\"}",
            "line 1",
        ),
        (r#"{"table":"new","key_shape":"u8","value_shape":"u8"}"#, "can only be"),
        (r#"{"table":"mails","index":"by_mail"}"#, "both unique and not"),
        ("{\"table\":\"t\",\"index\":\"i\"}\n{\"table\":\"t\",\"unique_index\":\"i\"}", "line 2"),
        (r#"{"sequence":"ids","next":"-1"}"#, "whole number"),
        (r#"{"table":"t","index":"i","key":"k"}"#, "do not go together"),
    ] {
        scratch.feed("load db -", lines).fails(2, saying).fails(2, "nothing was loaded");
    }
    assert_eq!(scratch.files("db"), before);
}

#[test]
fn a_dump_carries_shapes_sequences_and_the_names_of_indexes() {
    let scratch = shop();
    let dump = scratch.run("dump db").ok().to_owned();
    scratch.feed("load copy -", &dump).ok();
    scratch
        .feed("load copy -", String::from_iter(dump.lines().rev().map(|it| format!("{it}\n"))))
        .ok();
    assert_eq!(scratch.run("dump copy").ok(), dump);

    let db = Db::open(scratch.path("copy")).unwrap();
    assert!(db.sequence("ids").unwrap().next().unwrap() > 1);
    assert_eq!(db.typed_table::<u8, u8>("orders").unwrap_err().kind(), ErrorKind::InvalidArgument);
    let mails = db.typed_table::<String, String>("mails").unwrap();
    assert_eq!(mails.put("bo", "").unwrap_err().kind(), ErrorKind::IllegalState);
    let by_mail = mails.unique_index("by_mail", String::clone).unwrap();
    assert_eq!(by_mail.get("ann@example.com").try_count().unwrap(), 1);
}

#[test]
fn tables_are_renamed_and_dropped_and_indexes_dropped() {
    let scratch = shop();
    scratch.run("rename db missing other").fails(1, "no table");
    scratch.run("drop db mails --index other").fails(1, "no index");
    scratch.run("drop nowhere mails").fails(2, "nowhere");
    scratch.run("drop db mails --index by_mail").ok();
    scratch.run("delete db mails ann").ok();
    scratch.run("rename db mails addresses").ok();
    scratch.run("drop db orders").ok();
    assert_eq!(scratch.run("tables db").ok(), "addresses\n");
    assert!(scratch.run("completions bash").ok().contains("--key-encoding"));
}

#[test]
fn verify_backup_and_salvage_count_their_way_through_the_data_files() {
    use pentimento::tools::{self, Progress};

    let scratch = Scratch::with(&crate::support::rows(20_000));
    let (dir, [verify, backup, salvage]) = (scratch.path("db"), <[Progress; 3]>::default());
    assert!(tools::verify(&dir, &verify).unwrap().damage().is_empty());
    assert!(tools::salvage(&dir, &scratch.path("rescued"), &salvage).unwrap().losses().is_empty());
    let db = Db::open(&dir).unwrap();
    tools::backup(&db, &scratch.path("copy"), &backup).unwrap();
    for progress in [verify, backup, salvage] {
        assert!(progress.total_bytes() >= db.stats().data_bytes());
        assert!(progress.done_bytes() >= progress.total_bytes() / 10 * 9, "{progress:?}");
    }
}
