//! Reading and changing single rows, scanning, and what every command promises about files.

use serde_json::json;

use crate::support::{Scratch, json, line, rows};

const READERS: [&str; 8] = [
    "stats db",
    "tables db --count",
    "get db t 00000000",
    "scan db t",
    "dump db",
    "verify db",
    "backup db copy",
    "salvage db rescued",
];

#[test]
fn put_get_and_delete_work_on_one_row() {
    let scratch = Scratch::new();
    assert_eq!(scratch.run("put db t k 1").ok(), "");
    scratch.run("put db t k -2").ok();
    assert_eq!(scratch.run("get db t k").ok(), "-2");
    assert_eq!(scratch.run("get db t k --json").ok(), line("k", "-2"));
    scratch.run("delete db t k").ok();
    scratch.run("get db t k").fails(1, r#"table "t" has no key "k""#);
}

#[test]
fn binary_keys_and_values_go_in_and_come_out_exactly() {
    let scratch = Scratch::new();
    scratch.run("put db t 00ff /w== --key-encoding hex --value-encoding base64").ok();
    scratch.feed("put db t k --value-file -", b"\0\x1b\n\xfe").ok();
    assert_eq!(scratch.run("get db t k").0.stdout, b"\0\x1b\n\xfe");
    assert_eq!(
        scratch.run("get db t AP8= --key-encoding base64 --value-encoding hex").ok(),
        "ff\n"
    );
    assert_eq!(scratch.run("scan db t").ok(), "\\x00\\xff\t\\xff\nk\t\\x00\\x1b\\n\\xfe\n");
    assert_eq!(scratch.run("scan db t --key-encoding hex --prefix 00").ok(), "00ff\t\\xff\n");
    scratch.run("get db t 0g --key-encoding hex").fails(2, "the key is not valid hex");
}

#[test]
fn scan_takes_a_prefix_a_range_a_direction_and_a_limit() {
    let scratch = Scratch::with(&["a", "b", "ba", "bb", "c"].map(|key| line(key, "")).concat());
    for (options, keys) in [
        ("--prefix b", "b ba bb"),
        ("--prefix b --reverse --limit 2", "bb ba"),
        ("--from b --to bb", "b ba"),
        ("--from bb", "bb c"),
        ("--to b", "a"),
        ("--from c --to a", ""),
        ("--limit 0", ""),
    ] {
        let ran = scratch.run(&format!("scan db t {options}"));
        assert_eq!(Vec::from_iter(ran.ok().split_whitespace()).join(" "), keys, "{options}");
    }
    assert_eq!(scratch.run("scan db t --json --limit 1").ok(), line("a", ""));
}

#[test]
fn tables_and_stats_describe_the_database() {
    let scratch = Scratch::with(&(rows(3) + r#"{"table":"empty"}"#));
    assert_eq!(scratch.run("tables db").ok(), "empty\nt\n");
    assert_eq!(scratch.run("tables db --count").ok(), "empty\t0\nt\t3\n");
    let listed = Vec::from_iter(scratch.run("tables db --count --json").ok().lines().map(json));
    assert_eq!(listed, [json!({"table": "empty", "rows": 0}), json!({"table": "t", "rows": 3})]);
    let stats = json(scratch.run("stats db --json").ok());
    assert_eq!(stats["tables"], 2);
    assert!(stats["data_bytes"].as_u64().unwrap() > 0);
    assert!(scratch.run("stats db").ok().starts_with("tables      2\n"));
}

#[test]
fn reading_and_deleting_nothing_change_no_file() {
    let scratch = Scratch::with(&rows(3));
    let before = scratch.files("db");
    for command in READERS {
        scratch.run(command).ok();
    }
    for command in ["get db typo k", "scan db typo", "delete db typo k"] {
        scratch.run(command).fails(1, r#"there is no table "typo""#);
    }
    scratch.run("delete db t typo").fails(1, "has no key");
    assert_eq!(scratch.files("db"), before);
}

#[test]
fn a_mistyped_path_is_an_error_and_creates_nothing() {
    let scratch = Scratch::new();
    let commands = || READERS.into_iter().chain(["delete db t k"]);
    for command in commands() {
        scratch.run(command).fails(2, "does not exist");
    }
    assert!(scratch.files(".").is_empty());
    std::fs::create_dir(scratch.path("db")).unwrap();
    for command in commands() {
        scratch.run(command).fails(2, "holds no database");
    }
    assert!(scratch.files("db").is_empty());
}

#[test]
fn a_refused_put_creates_nothing() {
    let scratch = Scratch::new();
    scratch.run(&format!("put db {} k v", "t".repeat(256))).fails(2, "limit of 255 bytes");
    scratch.run("put db t k --value-file typo").fails(2, r#"cannot open "typo""#);
    scratch.run("put db t k v --memory-budget 128").fails(2, "such as 128MiB");
    assert!(scratch.files(".").is_empty());
}

#[test]
fn a_database_that_another_process_holds_says_so() {
    let scratch = Scratch::with(&rows(1));
    let _held = pentimento::Db::open(scratch.path("db")).unwrap();
    for command in ["verify db", "salvage db new", "put db t k v", "delete db t k", "load db -"] {
        scratch.run(command).fails(3, "held by another process");
    }
}
