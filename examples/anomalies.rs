//! Tries to provoke five anomalies at each isolation level, and prints what really happened.
//!
//! Each script steps two transactions from one thread. They have a lock time-out of zero, so where
//! one would wait for the other it gets `LockTimeout` at once, and the table says "waits".
//! The program fails if the table differs from what the levels promise.

use std::process::ExitCode;
use std::time::Duration;

use pentimento::Isolation::{
    ReadCommitted, ReadUncommitted, RepeatableRead, Serializable, Snapshot,
};
use pentimento::SerializableMode::{Detector, Locks};
use pentimento::{
    Db, ErrorKind, Isolation, Result, SerializableMode, Table, Transaction, TxOptions,
};

/// Plays two transactions on a table that holds `alice=on` and `bob=on`. Returns whether the
/// anomaly happened, or the error that stopped it.
type Script = fn(&Table, Transaction, Transaction) -> Result<bool>;

/// T2 sees a write that T1 never commits.
fn dirty_read(rota: &Table, t1: Transaction, t2: Transaction) -> Result<bool> {
    t1.put(rota, "alice", "off")?;
    let seen = t2.get(rota, "alice")?;
    t1.rollback();
    Ok(seen.is_some_and(|value| value == "off"))
}

/// T1 reads a row twice and gets two values.
fn non_repeatable_read(rota: &Table, t1: Transaction, t2: Transaction) -> Result<bool> {
    let first = t1.get(rota, "alice")?;
    t2.put(rota, "alice", "off")?;
    t2.commit()?;
    Ok(t1.get(rota, "alice")? != first)
}

/// T1 scans twice and finds a new row.
fn phantom(rota: &Table, t1: Transaction, t2: Transaction) -> Result<bool> {
    let first = on_call(rota, &t1)?;
    t2.insert(rota, "carol", "on")?;
    t2.commit()?;
    Ok(on_call(rota, &t1)? != first)
}

/// Both append to the value that they read, and T2's write erases T1's.
fn lost_update(rota: &Table, t1: Transaction, t2: Transaction) -> Result<bool> {
    let seen_by_t1 = t1.get(rota, "alice")?.unwrap_or_default();
    let seen_by_t2 = t2.get(rota, "alice")?.unwrap_or_default();
    t1.put(rota, "alice", [&seen_by_t1[..], b" monday"].concat())?;
    t1.commit()?;
    t2.put(rota, "alice", [&seen_by_t2[..], b" friday"].concat())?;
    let result = t2.get(rota, "alice")?;
    t2.commit()?;
    Ok(result.is_some_and(|value| value == "on friday"))
}

/// Each goes off call because the other is on call, which leaves nobody.
fn write_skew(rota: &Table, t1: Transaction, t2: Transaction) -> Result<bool> {
    let both_saw_cover = on_call(rota, &t1)? == 2 && on_call(rota, &t2)? == 2;
    t1.put(rota, "alice", "off")?;
    t2.put(rota, "bob", "off")?;
    t1.commit()?;
    t2.commit()?;
    Ok(both_saw_cover)
}

fn on_call(rota: &Table, tx: &Transaction) -> Result<usize> {
    tx.iter(rota).map(|row| Ok(usize::from(row?.1 == "on"))).sum()
}

const ANOMALIES: [(&str, Script); 5] = [
    ("dirty read", dirty_read),
    ("non-repeatable read", non_repeatable_read),
    ("phantom", phantom),
    ("lost update", lost_update),
    ("write skew", write_skew),
];

const HAPPENS: &str = "HAPPENS";

/// Each level, and what it promises for each anomaly.
const PROMISES: [(Isolation, SerializableMode, [&str; 5]); 6] = [
    (ReadUncommitted, Locks, [HAPPENS, HAPPENS, HAPPENS, HAPPENS, HAPPENS]),
    (ReadCommitted, Locks, ["no", HAPPENS, HAPPENS, HAPPENS, HAPPENS]),
    (RepeatableRead, Locks, ["waits", "waits", HAPPENS, "waits", "waits"]),
    (Snapshot, Locks, ["no", "no", "no", "refused", HAPPENS]),
    (Serializable, Locks, ["waits", "waits", "waits", "waits", "waits"]),
    (Serializable, Detector, ["no", "no", "no", "refused", "refused"]),
];

fn provoke(level: Isolation, mode: SerializableMode, script: Script) -> Result<&'static str> {
    let db = Db::builder().serializable(mode).in_memory();
    let rota = db.table("rota")?;
    let setup = db.begin()?;
    setup.put(&rota, "alice", "on")?;
    setup.put(&rota, "bob", "on")?;
    setup.commit()?;

    let begin = || db.begin_with(TxOptions::new().isolation(level).lock_timeout(Duration::ZERO));
    match script(&rota, begin()?, begin()?) {
        Ok(true) => Ok(HAPPENS),
        Ok(false) => Ok("no"),
        Err(error) if error.kind() == ErrorKind::LockTimeout => Ok("waits"),
        Err(error) if error.is_retryable() => Ok("refused"),
        Err(error) => Err(error),
    }
}

fn print_row(name: &str, cells: [&str; 5]) {
    let padded = cells
        .iter()
        .zip(ANOMALIES)
        .map(|(cell, (heading, _))| format!("  {cell:width$}", width = heading.len()));
    println!("{name:22}{}", padded.collect::<String>().trim_end());
}

fn main() -> Result<ExitCode> {
    let mut status = ExitCode::SUCCESS;
    print_row("", ANOMALIES.map(|(name, _)| name));
    for (level, mode, promised) in PROMISES {
        let mut observed = [""; 5];
        for (cell, (_, script)) in observed.iter_mut().zip(ANOMALIES) {
            *cell = provoke(level, mode, script)?;
        }
        let mode = if level == Serializable { format!(", {mode:?}") } else { String::new() };
        print_row(&format!("{level:?}{mode}"), observed);
        if observed != promised {
            print_row("  but it promises", promised);
            status = ExitCode::FAILURE;
        }
    }
    println!("\nno:      both go on, and neither sees the other");
    println!("waits:   one waits for the other's lock");
    println!("refused: one fails with a retryable error");
    Ok(status)
}
