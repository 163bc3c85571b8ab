//! `compact`.

use crate::support::*;

#[test]
fn it_gives_space_back_and_keeps_every_row() {
    let scratch = Scratch::with(&rows(2000));
    scratch.feed("load db -", rows(2000)).ok();
    let dump = scratch.run("dump db").ok().to_owned();
    let sizes = |args| {
        let report = json(scratch.run(args).ok());
        ["bytes_before", "bytes_after"].map(|name| report[name].as_u64().unwrap())
    };
    let [before, after] = sizes("compact db --json");
    assert!(after < before * 6 / 10, "from {before} to {after}");
    let [plain, compressed] = sizes("compact db --json --compression lz4");
    assert!(plain == after && compressed < plain, "from {plain} to {compressed}");
    assert_eq!(sizes("compact db --json"), [compressed, compressed]);
    assert_eq!(sizes("compact db --json --compression none"), [compressed, plain]);
    assert!(scratch.run("compact db").ok().starts_with("compacted from "));
    assert_eq!(scratch.run("dump db").ok(), dump);
    scratch.run("verify db").ok();
}

#[test]
fn it_makes_no_database_of_a_mistyped_path() {
    let scratch = Scratch::new();
    scratch.run("compact missing").fails(2, "does not exist");
    assert!(!scratch.path("missing").exists());
}
