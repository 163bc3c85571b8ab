//! Dumps load back, however they were saved.

use pentimento::Db;
use serde_json::json;

use crate::support::{Scratch, json, line, rows};

const DUMP: &str = r#"{"table":""}
{"table":"empty"}
{"table":"t","key":"","value":""}
{"table":"t","key":"café","value":"🎨 \"\\ \u0000\n\u009b"}
{"table":"t","key_base64":"/wA=","value_base64":"gA=="}
"#;

#[test]
fn a_dump_has_every_table_and_every_byte() {
    let scratch = Scratch::new();
    let db = Db::open(scratch.path("db")).unwrap();
    let [table, ..] = ["t", "empty", ""].map(|name| db.table(name).unwrap());
    let tx = db.begin().unwrap();
    tx.put(&table, b"\xff\0", b"\x80").unwrap();
    tx.put(&table, "café", "🎨 \"\\ \0\n\u{9b}").unwrap();
    tx.put(&table, "", "").unwrap();
    tx.commit().unwrap();
    db.close().unwrap();
    assert_eq!(scratch.run("dump db").ok(), DUMP);
}

#[test]
fn a_dump_loads_however_it_was_saved() {
    let windows = DUMP.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let saved: [(&str, Vec<u8>); 10] = [
        ("plain", DUMP.into()),
        ("no-final-newline", DUMP.trim_end().into()),
        ("blank-lines", format!("\n{}", DUMP.replace('\n', " \n\t\r\n\n")).into()),
        ("ascii-escapes", DUMP.replace('🎨', r"\ud83c\udfa8").into()),
        ("marked", marked.clone().into()),
        ("joined", marked.repeat(2).into()),
        ("little-marked", utf16(&marked, u16::to_le_bytes)),
        ("big-marked", utf16(&marked, u16::to_be_bytes)),
        ("little", utf16(&windows, u16::to_le_bytes)),
        ("big", utf16(DUMP.trim_end(), u16::to_be_bytes)),
    ];
    let scratch = Scratch::new();
    for (name, bytes) in saved {
        scratch.write("input", bytes);
        scratch.run(&format!("load {name} input")).ok();
        assert_eq!(scratch.run(&format!("dump {name}")).ok(), DUMP, "{name}");
    }
}

#[test]
fn loading_keeps_other_rows_and_the_last_line_wins() {
    let scratch = Scratch::with(&(line("a", "old") + &line("b", "old")));
    let other = "{\"table\":\"u\"}\n";
    let ran = scratch.feed("load db - --json", line("b", "1") + other + &line("b", "2"));
    assert_eq!(json(ran.ok()), json!({"rows": 2, "tables": 2}));
    assert_eq!(scratch.run("dump db").ok(), line("a", "old") + &line("b", "2") + other);
}

#[test]
fn an_empty_dump_is_an_empty_database() {
    assert_eq!(Scratch::with("").run("dump db").ok(), "");
}

#[test]
fn more_rows_than_memory_load_and_dump() {
    let (scratch, dump) = (Scratch::new(), rows(30_000));
    let ran = scratch.feed("load db - --memory-budget 2MiB", &dump);
    assert_eq!(ran.ok(), "loaded 30000 rows into 1 table\n");
    assert!(scratch.run("dump db --memory-budget 2MiB").ok() == dump);
}

#[test]
fn the_longest_key_and_a_line_of_megabytes_load() {
    let dump = line(&"k".repeat(65_535), &r"é\u0001".repeat(400_000)) + &line("z", "");
    assert!(Scratch::with(&dump).run("dump db").ok() == dump);
}

#[test]
fn a_line_too_long_to_hold_loads_among_others() {
    let dump = line("a", "") + &line("b", &r#"é \u0001\""#.repeat(900_000)) + &line("c", "");
    let saved = format!("{}\n{}", " ".repeat(9 << 20), dump.replace('\n', "\r\n\u{feff}"));
    assert!(Scratch::with(&saved).run("dump db").ok() == dump);
}
