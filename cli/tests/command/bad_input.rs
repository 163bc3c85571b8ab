//! A bad line is named with its cause, and nothing is written.

use std::io::Write;

use crate::support::{Ran, Scratch, line, rows};

#[track_caller]
fn assert_refused(input: &[u8], saying: &[&str]) {
    let scratch = Scratch::new();
    let ran = scratch.feed("load db -", input);
    for words in saying.iter().chain(&["nothing was loaded"]) {
        ran.fails(2, words);
    }
    assert!(!ran.stderr().contains(|c: char| c.is_control() && c != '\n'), "{ran:?}");
    assert!(scratch.files(".").is_empty());
}

#[test]
fn each_kind_of_bad_line_is_named() {
    let long_name = format!(r#"{{"table":"{}"}}"#, "é".repeat(128));
    let long_key = line(&"k".repeat(65_536), "");
    let long_binary_key = line(&"AAAA".repeat(21_846), "").replace("key", "key_base64");
    for (bad, cause) in [
        ("table,key\x1b[2J", "is not a JSON object"),
        (r#"[{"table":"t"}]"#, "is not a JSON object"),
        (r#"{"table":"t","key":"k"#, "ends before its object does"),
        (r#"{"table":"t",}"#, "trailing comma (column 14)"),
        (r#"{"table":"t"}{"table":"u"}"#, "trailing characters"),
        ("{\"table\":\"t\"}\r{\"table\":\"u\"}", "bare CR"),
        ("{}", r#""table" is missing"#),
        (r#"{"table":"t","key":"k"}"#, r#"no "value""#),
        (r#"{"table":"t","value":"v"}"#, r#"no "key""#),
        (r#"{"table":"t","\u001bkey":"k"}"#, r#"unknown field "\x1bkey""#),
        (r#"{"table":"t","table":"u"}"#, r#""table" appears twice"#),
        (r#"{"table":"t","key":"","key_base64":"","value":""}"#, r#"both "key" and"#),
        (r#"{"table":"t","key":"","value":"","value_base64":""}"#, r#"both "value" and"#),
        (r#"{"table":"t","key":1,"value":""}"#, r#"a string for "key""#),
        (r#"{"table":"t","key":"k","value":{}}"#, r#"a string for "value""#),
        (r#"{"table":"t","key":null,"value":null}"#, r#"a string for "key""#),
        (r#"{"table":"t","key":"\ud800","value":""}"#, "lone surrogate"),
        (r#"{"table":"t","key":"","value":"\udc00x"}"#, "lone surrogate"),
        (r#"{"table":"t","key_base64":"!!!!","value":""}"#, "key_base64 is not valid base64"),
        (r#"{"table":"t","key":"","value_base64":"AAA"}"#, "value_base64 is not valid base64"),
        (&long_name, "table name is longer than the limit of 255"),
        (&long_key, "key is longer than the limit of 65535"),
        (&long_binary_key, "key is longer than the limit of 65535"),
    ] {
        let input = format!("{}\n{bad}\n{}", line("a", ""), line("b", ""));
        assert_refused(input.as_bytes(), &["standard input, line 3: ", cause]);
    }
}

#[test]
fn text_that_does_not_decode_is_refused() {
    assert_refused(b"\n{\"table\":\"caf\xe9\"}", &["line 2: byte 14 is not UTF-8"]);
    assert_refused(b"\xff\xfe\0\0{\0\0\0", &["UTF-32"]);
    assert_refused(b"\xff\xfe\n\0\n\0{", &["line 3: ", "middle of a character"]);
    assert_refused(b"\xff\xfe\n\0{\0\x00\xd8\n\0", &["line 2: ", "lone surrogate 0xd800"]);
    assert_refused(b"\0\n\0{\xdc\x00", &["line 2: ", "lone surrogate 0xdc00"]);
}

/// Sends a second line of `start` and then `filler` without end. The command must stop reading it
/// within `most_mib` of input.
#[track_caller]
fn assert_endless_line_refused(start: &[u8], filler: &[u8], most_mib: usize, saying: &str) {
    let scratch = Scratch::new();
    let mut child = scratch.spawn("load db -");
    let (mut input, mib) = (child.stdin.take().unwrap(), filler.repeat((1 << 20) / filler.len()));
    input.write_all(start).unwrap();
    let stopped = (0..most_mib).any(|_| input.write_all(&mib).is_err());
    drop(input);
    Ran::wait(child).fails(2, "standard input, line 2: ").fails(2, saying);
    assert!(stopped, "it read over {most_mib} MiB");
    assert!(scratch.files(".").is_empty());
}

#[test]
fn an_endless_line_is_refused_at_the_limit_of_its_field() {
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for (start, filler, limit) in [
        ("\n{\"", "a", "field name is longer than the limit of 255 bytes"),
        ("\n{\"table\":\"", "é", "table name is longer than the limit of 255 bytes"),
        ("\n{\"key\":\"", r"\u0000", "key is longer than the limit of 65535 bytes"),
        ("\n{\"key_base64\":\"", "A", "key is longer than the limit of 65535 bytes"),
    ] {
        assert_endless_line_refused(start.as_bytes(), filler.as_bytes(), 10, limit);
        assert_endless_line_refused(&utf16(start), &utf16(filler), 20, limit);
    }
    let limit = "value is longer than the limit of 268435456 bytes";
    assert_endless_line_refused(b"\n{\"value\":\"", b"a", 260, limit);
}

#[test]
fn a_bad_last_line_leaves_the_database_as_it_was() {
    let scratch = Scratch::with(&line("k", "v"));
    let before = scratch.files("db");
    scratch.write("input", rows(20_000) + "oops");
    scratch.run("load db input").fails(2, r#""input", line 20001: "oops""#);
    assert_eq!(scratch.files("db"), before);
}

#[test]
fn a_path_that_cannot_be_used_creates_nothing() {
    let scratch = Scratch::new();
    scratch.run("load db typo").fails(2, r#"cannot open "typo""#);
    scratch.run("load db - --spool-dir typo").fails(2, r#"cannot spool the input in "typo""#);
    assert!(scratch.files(".").is_empty());
}
