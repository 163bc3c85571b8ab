//! A real process, writing to a real directory, is killed again and again while this one reads it.
//! The test binary is its own child.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use pentimento::{Db, Durability, Result, Table, Transaction};

use crate::common;
use crate::support::Mirror;

const CHILD_DIR: &str = "PENTIMENTO_TEST_CHILD_DIR";
const ACCOUNTS: u8 = 50;
/// A balance and some padding, which makes checkpoints and compactions frequent.
type Accounts = Table<u8, (i64, String)>;

struct Bank {
    db: Db,
    accounts: Accounts,
    transfers: Table<u8, u64>,
}

impl Bank {
    fn of(db: Db) -> Result<Self> {
        Ok(Self {
            accounts: db.typed_table("accounts")?,
            transfers: db.typed_table("transfers")?,
            db,
        })
    }

    fn for_writing(dir: &Path) -> Result<Self> {
        Self::of(Db::builder().durability(Durability::Buffered).memory_budget(512 << 10).open(dir)?)
    }

    /// Returns how many transfers there have been.
    fn transfer(&self, rng: &mut fastrand::Rng) -> Result<u64> {
        self.db.transaction(|_| {
            let amount = rng.i64(1..100);
            for amount in [amount, -amount] {
                let add = |old: Option<(i64, _)>| {
                    Some((old.map_or(0, |it| it.0) + amount, "x".repeat(400)))
                };
                self.accounts.update(rng.u8(..ACCOUNTS), add)?;
            }
            Ok(self.transfers.update(0, |count| Some(count.unwrap_or(0) + 1))?.unwrap())
        })
    }

    /// Checks that the balances add up to nothing, and returns how many transfers there have been.
    fn audit(&self, tx: &Transaction) -> u64 {
        assert_eq!(tx.iter(&self.accounts).map(|row| row.unwrap().1.0).sum::<i64>(), 0);
        tx.get(&self.transfers, 0).unwrap().unwrap_or(0)
    }
}

/// If this process is a child, writes until it is killed, and prints the count that each flush covers.
fn act_as_child() {
    let Some(dir) = std::env::var_os(CHILD_DIR) else { return };
    println!("\nflushed 0");
    let bank = &Bank::for_writing(dir.as_ref()).unwrap();
    thread::scope(|scope| {
        for seed in 0..2 {
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                loop {
                    let count = (0..20).map(|_| bank.transfer(&mut rng).unwrap()).max().unwrap();
                    bank.db.flush().unwrap();
                    println!("flushed {count}");
                }
            });
        }
    });
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Tells the other thread to stop, even if this one panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn kill_while_reading(test: &str, retained_bytes: u64) {
    act_as_child();
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(common::seed()));
    drop(Bank::of(Db::builder().retain_changes(retained_bytes).open(&dir).unwrap()).unwrap());
    let reader = &Bank::of(Db::builder().live_reader().open(&dir).unwrap()).unwrap();
    let mut mirror = Mirror::of(&reader.db).unwrap();
    let mut changes = reader.db.changes_after(mirror.position).unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(|| {
            let mut last = 0;
            while !is_over.load(SeqCst) {
                reader.db.refresh().unwrap();
                let count = reader.audit(&reader.db.begin().unwrap());
                assert!(count >= std::mem::replace(&mut last, count), "it went back in time");
            }
        });
        for round in 0..common::setting("PENTIMENTO_KILLS").unwrap_or(15) {
            let old = reader.db.begin().unwrap();
            let old_count = reader.audit(&old);
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["--exact", test, "--nocapture"]).env(CHILD_DIR, dir.path());
            let mut child = Killed(command.stdout(Stdio::piped()).spawn().unwrap());
            let lines =
                BufReader::new(child.0.stdout.take().unwrap()).lines().map(|it| it.unwrap());
            let mut flushes =
                lines.filter_map(|it| it.strip_prefix("flushed ")?.parse::<u64>().ok());
            // Every third child is killed as it recovers.
            for _ in 0..if round % 3 == 2 { 1 } else { rng.usize(2..20) } {
                let flushed = flushes.next().expect("the child goes on");
                reader.db.refresh().unwrap();
                assert!(reader.audit(&reader.db.begin().unwrap()) >= flushed);
            }
            drop(child);
            assert_eq!(reader.audit(&old), old_count);
            if retained_bytes > 0 {
                let copy = Mirror::of(&reader.db).unwrap();
                mirror.follow(&mut changes, copy.position).unwrap();
                assert!(mirror == copy);
            }
        }
    });
    let writer = Bank::for_writing(dir.path()).unwrap();
    reader.db.refresh().unwrap();
    assert!(writer.audit(&writer.db.begin().unwrap()) > 100);
    assert!(Mirror::of(&reader.db).unwrap() == Mirror::of(&writer.db).unwrap());
}

#[test]
fn a_live_reader_audits_a_writer_that_is_killed() {
    kill_while_reading("processes::a_live_reader_audits_a_writer_that_is_killed", 0);
}

#[test]
fn a_live_reader_mirrors_a_writer_that_is_killed() {
    kill_while_reading("processes::a_live_reader_mirrors_a_writer_that_is_killed", 1 << 30);
}
