//! What scopes cost: a transfer through `#[transactional]` and `Table`'s verbs, against the same
//! transfer with `begin` and `commit` by hand.
//!
//! Run it with `cargo bench --bench scopes`. After criterion's figures it prints the ratio of the
//! two rates, measured in alternating slices so that a drifting machine affects both alike.

use std::hint::black_box;
use std::time::Instant;

use criterion::Criterion;
use pentimento::{Db, Propagation, Result, Table, transactional};

const ACCOUNTS: u64 = 1_000;
const OPENING_BALANCE: i64 = 1_000;
const SLICES: usize = 101;
const TRANSFERS_PER_SLICE: u32 = 20_000;

type Key = [u8; 8];

struct Bank {
    db: Db,
    accounts: Table,
}

fn decode(bytes: &[u8]) -> i64 {
    i64::from_le_bytes(bytes.try_into().expect("a balance is eight bytes"))
}

impl Bank {
    fn open() -> Result<Self> {
        let db = Db::in_memory();
        let accounts = db.table("accounts")?;
        for account in 0..ACCOUNTS {
            accounts.put(account.to_be_bytes(), OPENING_BALANCE.to_le_bytes())?;
        }
        Ok(Self { db, accounts })
    }

    fn by_hand(&self, changes: [(Key, i64); 2]) -> Result<()> {
        let tx = self.db.begin()?;
        for (account, change) in changes {
            let balance = tx.get_with(&self.accounts, account, decode)?.unwrap_or(0);
            tx.put(&self.accounts, account, (balance + change).to_le_bytes())?;
        }
        tx.commit()
    }

    #[transactional(retry)]
    fn annotated(&self, changes: [(Key, i64); 2]) -> Result<()> {
        for (account, change) in changes {
            let balance = self.accounts.get_with(account, decode)?.unwrap_or(0);
            self.accounts.put(account, (balance + change).to_le_bytes())?;
        }
        Ok(())
    }

    fn total(&self) -> Result<i64> {
        self.accounts.iter().map(|row| Ok(decode(&row?.1))).sum()
    }
}

/// Makes a closure that runs one random transfer by `method`.
fn transfers(bank: &Bank, method: impl Fn(&Bank, [(Key, i64); 2]) -> Result<()>) -> impl FnMut() {
    let mut random = fastrand::Rng::with_seed(1);
    move || {
        let changes = [-1, 1].map(|change| (random.u64(..ACCOUNTS).to_be_bytes(), change));
        method(bank, changes).expect("one thread meets no conflict");
    }
}

fn seconds_per_slice(transfer: &mut impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..TRANSFERS_PER_SLICE).for_each(|_| transfer());
    start.elapsed().as_secs_f64()
}

fn main() -> Result<()> {
    let bank = Bank::open()?;
    let mut by_hand = transfers(&bank, Bank::by_hand);
    let mut annotated = transfers(&bank, Bank::annotated);

    let mut criterion = Criterion::default().configure_from_args();
    criterion.bench_function("scopes/transfer by hand", |it| it.iter(&mut by_hand));
    criterion.bench_function("scopes/transfer annotated", |it| it.iter(&mut annotated));
    bank.db.scope(Propagation::Required, |_| {
        let join = || bank.db.scope(black_box(Propagation::Required), |_| Result::<()>::Ok(()));
        criterion.bench_function("scopes/join", |it| it.iter(join));
        Ok(())
    })?;
    criterion.final_summary();

    let ratio = |_| seconds_per_slice(&mut by_hand) / seconds_per_slice(&mut annotated);
    let mut ratios: Vec<f64> = (0..SLICES).map(ratio).collect();
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quartile| 100.0 * ratios[quartile * SLICES / 4]);
    println!(
        "annotated transfers run at {median:.1}% of the rate by hand ({low:.1} to {high:.1}% between the quartiles)"
    );
    assert_eq!(bank.total()?, ACCOUNTS as i64 * OPENING_BALANCE);
    Ok(())
}
