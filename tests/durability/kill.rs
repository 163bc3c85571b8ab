//! A real process, writing to a real directory, is killed. The test binary is its own child.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use pentimento::{Bytes, Db, Durability, ErrorKind, TxOptions};

use crate::support::*;

const CHILD_DIR: &str = "PENTIMENTO_TEST_CHILD_DIR";
const WRITERS: usize = 3;
/// A commit adds a row to each table, and deletes the rows of the commit this long before it.
const WINDOW: u64 = 60;
const TABLES: [&str; 2] = ["left", "right"];

fn row(writer: usize, commit: u64) -> (Bytes, Bytes) {
    let value_bytes = if commit.is_multiple_of(50) { 40 << 10 } else { 600 };
    (format!("{writer}-{commit:08}").into(), noise(commit * 8 + writer as u64, value_bytes))
}

fn last_commit(db: &Db, writer: usize) -> u64 {
    let Some(table) = db.open_table("t").unwrap() else { return 0 };
    let stored = snapshot(db).get(&table, [writer as u8]).unwrap();
    stored.map_or(0, |bytes| u64::from_le_bytes(bytes[..].try_into().unwrap()))
}

/// If this process is a child, writes until it is killed, and prints each commit that returned.
fn act_as_child(durability: Durability) {
    let Some(dir) = std::env::var_os(CHILD_DIR) else { return };
    println!("\nopening");
    let db = &Db::builder().memory_budget(SMALL_BUDGET).open(dir).unwrap();
    let (tables, counters) = (&TABLES.map(|name| db.table(name).unwrap()), &db.table("t").unwrap());
    let write = move |writer| -> Result<(), Box<dyn std::error::Error>> {
        for commit in last_commit(db, writer) + 1.. {
            let tx = db.begin_with(TxOptions::new().durability(durability))?;
            let (key, value) = row(writer, commit);
            for table in tables {
                tx.put(table, &key, &value)?;
                tx.delete(table, row(writer, commit.saturating_sub(WINDOW)).0)?;
            }
            tx.put(counters, [writer as u8], commit.to_le_bytes())?;
            tx.commit()?;
            std::io::stdout().write_all(format!("committed {writer} {commit}\n").as_bytes())?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || {
                eprintln!("the child stopped: {:?}", write(writer));
                std::process::exit(1)
            });
        }
    });
}

struct Writer {
    process: Child,
    lines: Lines<BufReader<ChildStdout>>,
    acknowledged: [u64; WRITERS],
}

impl Writer {
    /// Runs the calling test again as a child, and returns as that begins to open `dir`.
    fn spawn(dir: &Path, test: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", &format!("kill::{test}"), "--nocapture"]).env(CHILD_DIR, dir);
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "opening"), "the child did not start");
        Self { process, lines, acknowledged: [0; WRITERS] }
    }

    /// Returns how many commits it heard of, which is fewer only if the child has ended.
    fn hear(&mut self, commits: usize) -> usize {
        let lines = self.lines.by_ref().map(Result::unwrap);
        let heard = lines.filter_map(|line| {
            let (writer, commit) = line.strip_prefix("committed ")?.split_once(' ')?;
            self.acknowledged[writer.parse::<usize>().unwrap()] = commit.parse().unwrap();
            Some(())
        });
        heard.take(commits).count()
    }

    fn kill(mut self) -> [u64; WRITERS] {
        self.process.kill().unwrap();
        self.hear(usize::MAX);
        self.acknowledged
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Checks that the tables hold whole commits, `at_least` among them. Returns each writer's last.
fn check(db: &Db, at_least: [u64; WRITERS]) -> [u64; WRITERS] {
    let found: [u64; WRITERS] = std::array::from_fn(|writer| last_commit(db, writer));
    let mut expected = Rows::new();
    for (writer, (&last, acknowledged)) in found.iter().zip(at_least).enumerate() {
        assert!(last >= acknowledged, "writer {writer} lost commits {last}..={acknowledged}");
        assert!(last <= acknowledged + 1, "writer {writer} has commits that it never made");
        expected.extend((last.saturating_sub(WINDOW) + 1..=last).map(|commit| row(writer, commit)));
    }
    let mut contents = contents(db).unwrap();
    for table in TABLES {
        assert!(contents.remove(table).unwrap() == expected, "{table} has part of a commit");
    }
    found
}

fn kill_repeatedly(durability: Durability, test: &str) {
    act_as_child(durability);
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed()));
    let mut known = [0; WRITERS];
    for round in 0..12 {
        let mut child = Writer::spawn(dir.path(), test);
        // Every third child is killed as it recovers.
        let commits = if round % 3 == 2 { 0 } else { rng.usize(1..200) };
        assert_eq!(child.hear(commits), commits, "the child ended by itself");
        (0..rng.usize(..100)).for_each(|_| std::thread::yield_now());
        let heard = child.kill();
        // Read-only, so that the repair is left to the next child.
        let db = Db::builder().read_only().open(dir.path()).unwrap();
        known = check(&db, std::array::from_fn(|writer| known[writer].max(heard[writer])));
    }
    let db = Db::open(dir.path()).unwrap();
    assert_eq!(check(&db, known), known);
}

#[test]
fn sync_commits_survive_whole() {
    kill_repeatedly(Durability::Sync, "sync_commits_survive_whole");
}

#[test]
fn buffered_commits_survive_whole() {
    kill_repeatedly(Durability::Buffered, "buffered_commits_survive_whole");
}

#[test]
fn another_process_holds_the_directory_until_it_is_killed() {
    act_as_child(Durability::Sync);
    let dir = tempfile::tempdir().unwrap();
    let mut child =
        Writer::spawn(dir.path(), "another_process_holds_the_directory_until_it_is_killed");
    assert_eq!(child.hear(1), 1);
    fails(Db::open(dir.path()), ErrorKind::AlreadyOpen);
    fails(Db::builder().read_only().open(dir.path()), ErrorKind::AlreadyOpen);
    assert_eq!(child.hear(20), 20);
    let acknowledged = child.kill();
    check(&Db::open(dir.path()).unwrap(), acknowledged);
}
