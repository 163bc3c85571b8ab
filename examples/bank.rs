//! Threads move money between accounts on disk while an auditor sums it from snapshots. The database
//! is then reopened and the total checked.
//!
//! Run it with `cargo run --release --example bank`.

use std::error::Error;
use std::thread;
use std::time::Instant;

use pentimento::{Db, Result, Table, Transaction, TxOptions};

const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: i64 = 1_000;
const TOTAL: i64 = ACCOUNTS as i64 * OPENING_BALANCE;
const TELLERS: u64 = 8;
const TRANSFERS_PER_TELLER: u64 = 2_500;

fn main() -> Result<(), Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    let accounts = db.table("accounts")?;
    let tx = db.begin()?;
    for account in 0..ACCOUNTS {
        tx.insert(&accounts, account.to_be_bytes(), OPENING_BALANCE.to_be_bytes())?;
    }
    tx.commit()?;

    let started = Instant::now();
    let (retries, audits) = thread::scope(|threads| -> Result<(u64, u64)> {
        let (db, accounts) = (&db, &accounts);
        let tellers: Vec<_> =
            (0..TELLERS).map(|seed| threads.spawn(move || teller(db, accounts, seed))).collect();
        let mut audits = 0;
        while !tellers.iter().all(|teller| teller.is_finished()) {
            assert_eq!(audit(db, accounts)?, TOTAL, "a snapshot showed half of a transfer");
            audits += 1;
            thread::yield_now();
        }
        let retries = tellers.into_iter().map(|teller| teller.join().expect("a teller panicked"));
        Ok((retries.sum::<Result<u64>>()?, audits))
    })?;
    let seconds = started.elapsed().as_secs_f64();
    db.close()?;

    let db = Db::open(dir.path())?;
    let total = audit(&db, &db.table("accounts")?)?;
    assert_eq!(total, TOTAL, "money appeared or vanished");

    let commits = TELLERS * TRANSFERS_PER_TELLER;
    println!("{commits} transfers by {TELLERS} threads, each synced to disk, in {seconds:.2} s");
    println!("{:.0} commits a second, {retries} retries", commits as f64 / seconds);
    println!("{audits} audits during the run, and one after reopening, all found {total}");
    Ok(())
}

/// Makes its transfers, and returns how many attempts lost a deadlock.
fn teller(db: &Db, accounts: &Table, seed: u64) -> Result<u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut retries = 0;
    for _ in 0..TRANSFERS_PER_TELLER {
        let (from, to) = (random.u32(..ACCOUNTS), random.u32(..ACCOUNTS));
        let amount = random.i64(1..100);
        let transfer = |tx: Transaction| {
            add(&tx, accounts, from, -amount)?;
            add(&tx, accounts, to, amount)?;
            tx.commit()
        };
        // `Db::transaction` has this loop built in.
        while let Err(error) = transfer(db.begin()?) {
            if !error.is_retryable() {
                return Err(error);
            }
            retries += 1;
        }
    }
    Ok(retries)
}

fn add(tx: &Transaction, accounts: &Table, account: u32, amount: i64) -> Result<()> {
    let key = account.to_be_bytes();
    let balance = tx.get_for_update(accounts, key)?.map_or(0, |bytes| decode(&bytes));
    tx.put(accounts, key, (balance + amount).to_be_bytes())
}

/// A read-only transaction reads a snapshot: it takes no locks and holds up no teller.
fn audit(db: &Db, accounts: &Table) -> Result<i64> {
    let tx = db.begin_with(TxOptions::new().read_only())?;
    tx.iter(accounts).map(|row| Ok(decode(&row?.1))).sum()
}

fn decode(balance: &[u8]) -> i64 {
    i64::from_be_bytes(balance.try_into().expect("a balance is eight bytes"))
}
