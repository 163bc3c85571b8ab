//! Three processes keep one bank. Money is moved, the leader is killed in the middle of that, and the
//! others carry on with the total intact. Then the dead one comes back and catches up.
//!
//! Run it with `cargo run --release --example failover`. `cargo test` runs it too.

mod process;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_lite::future::block_on;
use pentimento::{Db, ErrorKind, TxOptions};
use pentimento_replication::Replica;
use process::Process;

const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: i64 = 1_000;
const TOTAL: i64 = ACCOUNTS as i64 * OPENING_BALANCE;
const TRANSFERS: u64 = 200;
const MAX_OUTAGE: Duration = Duration::from_secs(3);

/// Moves a random sum. A transfer with a receipt is made only once, so it is safe to send again after
/// `OutcomeUnknown`.
fn transfer(db: &Db, receipt: Option<u64>) -> pentimento::Result<()> {
    let accounts = db.typed_table::<u32, i64>("accounts")?;
    let receipts = db.typed_table::<u64, i64>("receipts")?;
    let (from, to, sum) =
        (fastrand::u32(..ACCOUNTS), fastrand::u32(..ACCOUNTS), fastrand::i64(1..100));
    db.transaction(|_| {
        if let Some(receipt) = receipt {
            if receipts.contains_key(receipt)? {
                return Ok(());
            }
            receipts.put(receipt, sum)?;
        }
        accounts.put(from, accounts.get_for_update(from)?.unwrap_or(0) - sum)?;
        accounts.put(to, accounts.get_for_update(to)?.unwrap_or(0) + sum)
    })
}

/// What each member does for the parent.
fn answer(replica: &Replica, request: &[&str]) -> Result<String> {
    let db = replica.db();
    let accounts = || db.typed_table::<u32, i64>("accounts");
    match request {
        ["open"] => {
            let accounts = accounts()?;
            db.transaction(|_| (0..ACCOUNTS).try_for_each(|it| accounts.put(it, OPENING_BALANCE)))?;
            // These keep commits on their way at the moment of the kill.
            for db in [db.clone(), db.clone()] {
                thread::spawn(move || while transfer(&db, None).is_ok() {});
            }
            Ok("done".into())
        }
        ["transfer", receipt] => match transfer(db, Some(receipt.parse()?))
            .map_err(|it| (it.kind(), it))
        {
            Ok(()) => Ok("done".into()),
            Err((ErrorKind::NotLeader | ErrorKind::OutcomeUnknown, _)) => Ok("try another".into()),
            Err((_, error)) => Err(error.into()),
        },
        ["audit"] => {
            block_on(replica.read_barrier())?;
            let (accounts, receipts) = (accounts()?, db.table("receipts")?);
            db.transaction_with(TxOptions::new().read_only(), |_| {
                let total: i64 = accounts.iter().map(|row| Ok(row?.1)).sum::<Result<_>>()?;
                Ok(format!("total {total}, {} receipts", receipts.len()?))
            })
        }
        _ => bail!("cannot understand {request:?}"),
    }
}

/// Sends a transfer to each member in turn until one makes it, and returns that one.
fn send_transfer(members: &mut [Process], running: &[usize], receipt: u64) -> Result<usize> {
    let start = Instant::now();
    while start.elapsed() < 10 * MAX_OUTAGE {
        for &id in running {
            if members[id].ask(&format!("transfer {receipt}"))? == "done" {
                return Ok(id);
            }
        }
        thread::sleep(Duration::from_millis(10));
    }
    bail!("no member takes writes")
}

fn main() -> Result<()> {
    if process::is_member() {
        return process::run_member(answer);
    }
    let root = tempfile::tempdir()?;
    let (mut members, secret) = Process::start_group(root.path())?;
    members
        .iter()
        .enumerate()
        .for_each(|(id, it)| println!("member {id} listens on {}", it.address));
    members[0].ask("open")?;
    let mut leader = 0;
    for receipt in 0..TRANSFERS {
        leader = send_transfer(&mut members, &[0, 1, 2], receipt)?;
    }
    println!("{TRANSFERS} transfers made; killing the leader, member {leader}");

    members[leader].kill()?;
    let (killed_at, survivors) = (Instant::now(), [(leader + 1) % 3, (leader + 2) % 3]);
    let successor = send_transfer(&mut members, &survivors, TRANSFERS)?;
    let outage = killed_at.elapsed();
    println!("member {successor} leads, and writes resumed after {outage:.2?}");
    for receipt in TRANSFERS + 1..2 * TRANSFERS {
        send_transfer(&mut members, &survivors, receipt)?;
    }
    println!("{TRANSFERS} more transfers made; starting member {leader} again");

    members[leader] = Process::start(leader, root.path(), &members[leader].address, &secret)?;
    for (id, member) in members.iter_mut().enumerate() {
        let audit = member.ask("audit")?;
        println!("member {id}: {audit}");
        ensure!(audit == format!("total {TOTAL}, {} receipts", 2 * TRANSFERS), "money was lost");
    }
    ensure!(outage < MAX_OUTAGE, "writes took over {MAX_OUTAGE:?} to resume");
    Ok(())
}
