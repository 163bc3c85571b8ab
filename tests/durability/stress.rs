//! Transfers, deletes and audits on many threads, while the background threads checkpoint, compact
//! and evict under a budget far smaller than the data.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use fastrand::Rng;
use pentimento::testing::SimFileSystem;
use pentimento::{
    Db, Durability, Isolation, Result, SerializableMode, Table, Transaction, TxOptions,
};

use crate::support::*;

const ACCOUNTS: u32 = 1500;
const OPENING_BALANCE: u64 = 10;
const TOTAL: u64 = ACCOUNTS as u64 * OPENING_BALANCE;
const TRANSFERS_PER_TELLER: u64 = 10_000;

/// An account with no money has no row.
struct Bank {
    db: Db,
    accounts: Table,
}

fn balance(value: &[u8]) -> u64 {
    u64::from_le_bytes(value[..8].try_into().unwrap())
}

impl Bank {
    fn new(db: Db) -> Self {
        Self { accounts: db.table("accounts").unwrap(), db }
    }

    fn set(&self, tx: &Transaction, account: u32, balance: u64) -> Result<()> {
        match balance {
            0 => tx.delete(&self.accounts, account.to_be_bytes()).map(drop),
            _ => tx.put(&self.accounts, account.to_be_bytes(), balance.to_le_bytes().repeat(40)),
        }
    }

    fn transfer(&self, options: TxOptions, locks_by_hand: bool, rng: &mut Rng) -> Result<()> {
        let tx = self.db.begin_with(options)?;
        let read = |account: u32| {
            let value = match locks_by_hand {
                true => tx.get_for_update(&self.accounts, account.to_be_bytes())?,
                false => tx.get(&self.accounts, account.to_be_bytes())?,
            };
            Ok(value.map_or(0, |value| balance(&value)))
        };
        // Some accounts are hot, so that tellers meet.
        let [from, to] =
            [(); 2].map(|()| if rng.u8(..4) == 0 { rng.u32(..4) } else { rng.u32(..ACCOUNTS) });
        let available = read(from)?;
        let amount = if rng.bool() { available } else { rng.u64(..=available) };
        self.set(&tx, from, available - amount)?;
        self.set(&tx, to, read(to)? + amount)?;
        tx.commit()
    }

    /// Sums the accounts by a scan each way, and checks the scans against some gets.
    fn audit(&self, tx: &Transaction, rng: &mut Rng) -> Result<()> {
        let rows: Vec<_> = tx.iter(&self.accounts).collect::<Result<_>>()?;
        assert_eq!(rows.iter().map(|(_, value)| balance(value)).sum::<u64>(), TOTAL);
        let backward: Vec<_> = tx.iter(&self.accounts).rev().collect::<Result<_>>()?;
        assert!(backward.iter().rev().eq(&rows), "two scans in one transaction differ");
        let rows = Rows::from_iter(rows);
        for key in (0..50).map(|_| rng.u32(..ACCOUNTS).to_be_bytes()) {
            assert_eq!(tx.get(&self.accounts, key)?.as_ref(), rows.get(&key[..]));
        }
        Ok(())
    }
}

fn retrying(mut attempt: impl FnMut() -> Result<()>) {
    while let Err(error) = attempt() {
        assert!(error.is_retryable(), "{error:?}");
    }
}

/// `tellers` gives each one's level.
fn run(mode: SerializableMode, tellers: [Isolation; 3]) {
    let (seed, fs) = (seed(), SimFileSystem::new(seed()).with_mappings());
    let builder = threaded(&fs).memory_budget(SMALL_BUDGET / 2).serializable(mode);
    let bank = &Bank::new(builder.durability(Durability::Buffered).open(DIR).unwrap());
    let (tx, mut rng) = (bank.db.begin().unwrap(), Rng::with_seed(seed));
    (0..ACCOUNTS).for_each(|account| bank.set(&tx, account, OPENING_BALANCE).unwrap());
    tx.commit().and_then(|()| bank.db.flush()).unwrap();
    let (forgotten, opening) = (snapshot(&bank.db), contents(&bank.db).unwrap());

    let transfers = &AtomicU64::new(0);
    thread::scope(|scope| {
        let tellers = tellers.map(|level| {
            let mut rng = rng.fork();
            scope.spawn(move || {
                for _ in 0..TRANSFERS_PER_TELLER {
                    let durability =
                        if rng.u8(..20) == 0 { Durability::Sync } else { Durability::Buffered };
                    let options = TxOptions::new().isolation(level).durability(durability);
                    retrying(|| {
                        bank.transfer(options.clone(), level == Isolation::ReadCommitted, &mut rng)
                    });
                    transfers.fetch_add(1, SeqCst);
                }
            })
        });
        for round in 0..300 {
            wait_until(|| {
                transfers.load(SeqCst) >= 100 * round
                    || tellers.iter().all(|teller| teller.is_finished())
            });
            match round % 5 {
                0 => {
                    let crashed = Bank::new(open(&fs.copy().power_cut()));
                    crashed.audit(&snapshot(&crashed.db), &mut rng).unwrap();
                }
                1 => retrying(|| bank.audit(&bank.db.begin()?, &mut rng)),
                _ => bank.audit(&snapshot(&bank.db), &mut rng).unwrap(),
            }
        }
    });

    assert!(contents_in(&bank.db, &forgotten).unwrap() == opening, "an old snapshot changed");
    bank.audit(&snapshot(&bank.db), &mut rng).unwrap();
    let (stats, closing) = (bank.db.stats(), contents(&bank.db).unwrap());
    assert!(
        stats.compactions() > 0 && stats.records() < closing["accounts"].len() as u64,
        "{stats:?}"
    );
    bank.db.clone().close().unwrap();
    assert!(contents(&open(&fs)).unwrap() == closing, "reopening changed rows");
}

#[test]
fn totals_hold_with_locks() {
    use Isolation::{ReadCommitted, Serializable, Snapshot};
    run(SerializableMode::Locks, [ReadCommitted, Snapshot, Serializable]);
}

#[test]
fn totals_hold_with_the_detector() {
    use Isolation::{Serializable, Snapshot};
    run(SerializableMode::Detector, [Snapshot, Serializable, Serializable]);
}
