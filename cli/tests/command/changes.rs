//! Reading beside a writer, the change stream, incremental backups and restores.

use std::io::{BufRead, BufReader};

use pentimento::{Db, Table};
use serde_json::{Value, json};

use crate::support::{Scratch, json, line};

fn writer(scratch: &Scratch) -> (Db, Table) {
    let db = Db::builder().retain_changes(1 << 30).open(scratch.path("db")).unwrap();
    let table = db.table("t").unwrap();
    (db, table)
}

fn commits(scratch: &Scratch, args: &str) -> Vec<Value> {
    scratch.run(args).ok().lines().map(json).collect()
}

#[test]
fn the_reading_commands_work_beside_a_writer_and_change_nothing() {
    let scratch = Scratch::new();
    let (db, table) = writer(&scratch);
    table.put("a", "1").and(db.checkpoint()).and(table.put("b", "2")).unwrap();
    let (before, dump) = (scratch.files("db"), line("a", "1") + &line("b", "2"));
    assert_eq!(scratch.run("get db t b").ok(), "2");
    assert_eq!(scratch.run("scan db t --reverse").ok(), "b\t2\na\t1\n");
    assert_eq!(scratch.run("tables db --count").ok(), "t\t2\n");
    assert_eq!(json(scratch.run("stats db --json").ok())["tables"], 1);
    assert_eq!(scratch.run("dump db").ok(), dump);
    scratch.run("backup db copy").ok();
    assert_eq!(scratch.run("dump copy").ok(), dump);
    assert!(scratch.files("db") == before);
}

#[test]
fn changes_prints_a_line_for_each_commit_and_resumes() {
    let scratch = Scratch::new();
    let (db, table) = writer(&scratch);
    db.transaction(|_| table.put("k\n\x1b", [0xff]).and(table.put("gone", ""))).unwrap();
    let saved = db.position();
    table.delete("gone").and(table.clear()).and(db.rename_table("t", "u")).unwrap();
    db.close().unwrap();
    // The command sets no retention, and so leaves it as it is.
    scratch.run("drop db u").ok();

    let all = commits(&scratch, "changes db");
    let expected = json!([
        [{"kind": "create_table", "table": "t"}],
        [
            {"kind": "put", "table": "t", "key": "k\n\x1b", "value_base64": "/w=="},
            {"kind": "put", "table": "t", "key": "gone", "value": ""}
        ],
        [{"kind": "delete", "table": "t", "key": "gone"}],
        [{"kind": "clear_table", "table": "t"}],
        [{"kind": "rename_table", "table": "t", "value": "u"}],
        [{"kind": "drop_table", "table": "u"}],
    ]);
    assert_eq!(Value::from_iter(all.iter().map(|it| it["changes"].clone())), expected);
    assert_eq!(all[1]["position"], saved.to_string());
    assert_eq!(commits(&scratch, &format!("changes db --after {saved}")), all[2..]);

    scratch.run("changes db --after 12").fails(2, "is not a position");
    scratch.run(&format!("changes db --after {}", Db::in_memory().position())).fails(2, "another");
    drop(Db::builder().retain_changes(0).open(scratch.path("db")).unwrap());
    scratch.run(&format!("changes db --after {saved}")).fails(6, "no longer has the commits");
    assert_eq!(scratch.run("changes db").ok(), "");
}

#[test]
fn follow_prints_each_commit_as_it_comes_through_a_restart() {
    let scratch = Scratch::new();
    let start = writer(&scratch).0.position();
    let mut child = scratch.spawn(&format!("changes db --follow --after {start}"));
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    for round in 0..4 {
        let (db, table) = writer(&scratch);
        table.put("k", round.to_string()).unwrap();
        assert_eq!(json(&lines.next().unwrap().unwrap())["position"], db.position().to_string());
    }
    drop(lines);
    writer(&scratch).1.put("k", "to a closed pipe").unwrap();
    assert!(child.wait().unwrap().success());
}

/// The manual's recovery drill.
#[test]
fn a_bad_deployment_is_undone_by_position_or_by_time() {
    let scratch = Scratch::new();
    let (db, table) = writer(&scratch);
    table.put("a", "1").unwrap();
    scratch.run("backup db backup --incremental").ok();
    table.put("b", "2").and(table.clear()).and(table.put("c", "3")).unwrap();
    let done = json(scratch.run("backup db backup --incremental --json").ok());
    assert_eq!(done["position"], db.position().to_string());

    let all = commits(&scratch, "changes db");
    let bad = all.iter().position(|it| it["changes"][0]["kind"] == "clear_table").unwrap();
    let [position, time] = ["position", "time"].map(|it| all[bad - 1][it].as_str().unwrap());
    for (dest, to) in [("one", format!("--to {position}")), ("two", format!("--to-time {time}"))] {
        let done = json(scratch.run(&format!("restore backup {dest} {to} --json")).ok());
        assert_eq!(done, json!({"restored": dest, "position": position}));
        scratch.run(&format!("verify {dest}")).ok();
        assert_eq!(scratch.run(&format!("scan {dest} t")).ok(), "a\t1\nb\t2\n");
    }
    scratch.run("restore backup latest").ok();
    assert!(
        scratch.run("restore backup late --to-time 2999-01-01T00:00Z").ok().contains("missing")
    );
    assert_eq!(scratch.run("scan latest t").ok(), "c\t3\n");

    scratch.run("restore backup new --to-time 2001-01-01T00:00+01:00").fails(6, "cannot restore");
    scratch.run("restore backup new --to-time 2030-01-01T00:00").fails(2, "an offset");
    scratch.run("restore backup latest").fails(2, "is not empty");
    scratch.run("restore backup backup/inside").fails(2, "lies within");
    scratch.run("backup db latest --incremental").fails(2, "choose a new directory");
    scratch.run("put backup t k v").fails(2, "restore it");
    assert!(!scratch.path("new").exists());
}
