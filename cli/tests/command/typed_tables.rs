//! Plain text stays out of a table whose rows are tuples and CBOR.

use crate::support::{Scratch, line};

/// Table `t` of a program with `u64` keys and `String` values: 1 is "ink" and 2 is "pen".
const TYPED: &str = r#"{"table":"t","key":"\u0015\u0001","value":"cink"}
{"table":"t","key":"\u0015\u0002","value":"cpen"}
"#;
const HEX: &str = "--key-encoding hex --value-encoding hex";

#[test]
fn put_refuses_plain_text_and_changes_no_file() {
    let scratch = Scratch::with(TYPED);
    let before = scratch.files("db");
    scratch.write("text", "a nib");
    for (row, part) in [
        ("3 nib", "key"),
        ("3 636e6962 --value-encoding hex", "key"),
        ("1503 nib --key-encoding hex", "value"),
        ("1503 --key-encoding hex --value-file text", "value"),
        // These happen to be the tuple (true) and the CBOR of -24.
        ("' 636e6962 --value-encoding hex", "key"),
        ("1503 7 --key-encoding hex", "value"),
    ] {
        let ran = scratch.run(&format!("put db t {row}"));
        ran.fails(2, r#"table "t" is typed"#).fails(2, &format!("a plain {part}")).fails(2, "hex");
    }
    assert_eq!(scratch.files("db"), before);
}

#[test]
fn put_takes_encoded_bytes_however_they_are_given() {
    let scratch = Scratch::with(TYPED);
    scratch.write("cbor", "cnib");
    scratch.run(&format!("put db t 1503 636e6962 {HEX}")).ok();
    scratch.run("put db t FQQ= Y25pYg== --key-encoding base64 --value-encoding base64").ok();
    scratch.run("put db t \x15\x05 --value-file cbor").ok();
    scratch.run(&format!("put db t ff ff {HEX}")).ok();
    assert_eq!(scratch.run("tables db --count").ok(), "t\t6\n");
}

#[test]
fn a_table_is_typed_only_if_both_its_ends_decode_wholly() {
    // A command line on Windows has at most 32,767 characters.
    const LONG_BYTES: usize = if cfg!(windows) { 12_000 } else { 60_000 };
    let deep = format!("{}00", "81".repeat(10_000));
    let wide = format!("1d10{}", "ff".repeat(16));
    for (key, value, is_typed) in [
        ("02616e6e0013fd0100ff0027", "a1616182f6fb3fb999999999999a", true),
        (&wide, "da0000d9f7da536f6d65f6", true),
        ("", "00", false),
        ("0261", "00", false),
        ("1503ff", "00", false),
        (&"05".repeat(LONG_BYTES), "00", false),
        ("14", "", false),
        ("1503", "0000", false),
        ("1503", "5b7fffffffffffffff", false),
        ("1503", &deep, false),
    ] {
        let scratch = Scratch::with(TYPED);
        scratch.run(&format!("put db t {key} {value} {HEX}")).ok();
        let status = scratch.run("put db t plain text").0.status.code();
        assert_eq!(status, Some(if is_typed { 2 } else { 0 }), "{key:.40} {value:.40}");
    }
}

#[test]
fn a_miss_says_that_the_keys_are_encoded() {
    let scratch = Scratch::with(&format!("{TYPED}{}", line("k", "v").replace("\"t\"", "\"raw\"")));
    for verb in ["get", "delete"] {
        let ran = scratch.run(&format!("{verb} db t 1"));
        ran.fails(1, r#"has no key "1"; table "t" is typed"#).fails(1, "--key-encoding hex");
        for row in ["t 1503 --key-encoding hex", "raw 1"] {
            let ran = scratch.run(&format!("{verb} db {row}"));
            assert!(!ran.fails(1, "has no key").stderr().contains("typed"), "{ran:?}");
        }
    }
}

#[test]
fn load_refuses_plain_text_and_takes_the_tables_own_dump() {
    let scratch = Scratch::with(TYPED);
    let before = scratch.files("db");
    let other_table = line("k", "v").replace("\"t\"", "\"raw\"");
    for (bad, advice) in
        [(line("3", "cnib"), "key_base64"), (line(r"\u0015\u0001", "nib"), "value_base64")]
    {
        let ran = scratch.feed("load db -", format!("{TYPED}{other_table}{bad}"));
        ran.fails(2, r#"line 4: table "t" is typed"#)
            .fails(2, advice)
            .fails(2, "nothing was loaded");
    }
    assert_eq!(scratch.files("db"), before);

    // A plain row between the two ends.
    let mixed = r#"{"table":"t","key_base64":"FQF4","value_base64":"cGxhaW4="}"#;
    scratch.feed("load db -", mixed).ok();
    scratch.feed("load db -", scratch.run("dump db").ok()).ok();
    scratch.run("delete db t \x15\x01x").ok();
    assert_eq!(scratch.run("dump db").ok(), TYPED);
}
