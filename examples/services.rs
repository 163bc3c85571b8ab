//! A bank's services, composed with `#[transactional]`. Each outcome is checked.
//!
//! Run it with `cargo run --example services`.

use std::time::Duration;

use pentimento::{Db, Error, Isolation, Table, transactional};

#[derive(Debug, thiserror::Error)]
enum BankError {
    #[error("{account} is {short} short")]
    Overdrawn { account: String, short: i64 },
    #[error("there is no account {0}")]
    NoSuchAccount(String),
    #[error(transparent)]
    Store(#[from] Error),
}

struct Bank {
    db: Db,
    accounts: Table,
    audit: Table,
}

impl Bank {
    /// A table's own verbs join whatever transaction the caller has.
    fn balance(&self, account: &str) -> Result<i64, BankError> {
        let decode = |bytes: &[u8]| i64::from_be_bytes(bytes.try_into().expect("eight bytes"));
        let balance = self.accounts.get_with(account, decode)?;
        balance.ok_or_else(|| BankError::NoSuchAccount(account.to_owned()))
    }

    /// Returns the level that it ran at: its own, unless it joined a caller's transaction.
    #[transactional(isolation = RepeatableRead, timeout = Duration::from_secs(10), scope = scope)]
    fn update_balance(&self, account: &str, change: i64) -> Result<Option<Isolation>, BankError> {
        let balance = self.balance(account)? + change;
        if balance < 0 {
            return Err(BankError::Overdrawn { account: account.to_owned(), short: -balance });
        }
        self.accounts.put(account, balance.to_be_bytes())?;
        Ok(scope.declared_isolation())
    }

    /// Commits by itself, so the record outlives a transfer that fails.
    #[transactional(propagation = RequiresNew, retry)]
    fn record(&self, entry: &str) -> Result<(), BankError> {
        let number = self.audit.iter().try_fold(0u64, |count, row| row.map(|_| count + 1))?;
        Ok(self.audit.insert(number.to_be_bytes(), entry)?)
    }

    #[transactional]
    fn transfer(&self, from: &str, to: &str, amount: i64) -> Result<(), BankError> {
        self.record(&format!("{from} pays {to} {amount}"))?;
        self.update_balance(to, amount)?;
        self.update_balance(from, -amount)?;
        Ok(())
    }

    /// Runs under a savepoint, so one payment can fail without the rest.
    #[transactional(propagation = Nested)]
    fn pay(&self, from: &str, to: &str, amount: i64) -> Result<(), BankError> {
        self.update_balance(from, -amount)?;
        self.update_balance(to, amount)?;
        Ok(())
    }

    /// Returns the payments that failed.
    #[transactional(retry)]
    fn pay_all(&self, from: &str, payments: &[(&str, i64)]) -> Result<Vec<BankError>, BankError> {
        Ok(payments.iter().filter_map(|&(to, amount)| self.pay(from, to, amount).err()).collect())
    }

    fn expect_balances(&self, expected: [i64; 3]) -> Result<(), BankError> {
        let balances = [self.balance("ada")?, self.balance("bo")?, self.balance("cy")?];
        println!("   balances of ada, bo and cy: {balances:?}");
        assert_eq!(balances, expected);
        Ok(())
    }
}

fn main() -> Result<(), BankError> {
    let db = Db::in_memory();
    let bank = Bank { accounts: db.table("accounts")?, audit: db.table("audit")?, db };
    for account in ["ada", "bo", "cy"] {
        bank.accounts.put(account, 100i64.to_be_bytes())?;
    }

    println!("1. Required: a transfer fails halfway, and rolls back");
    let error = bank.transfer("ada", "bo", 250).expect_err("ada has only 100");
    println!("   {error}");
    assert!(matches!(error, BankError::Overdrawn { short: 150, .. }));
    bank.expect_balances([100, 100, 100])?;

    println!("2. RequiresNew: its audit record survives");
    let entries = bank.audit.iter().map(|row| Ok(row?.1)).collect::<Result<Vec<_>, Error>>()?;
    println!("   {}", String::from_utf8_lossy(&entries.concat()));
    assert_eq!(entries, ["ada pays bo 250"]);

    println!("3. Nested: one payment of a batch fails, and the rest commit");
    let failures = bank.pay_all("ada", &[("bo", 10), ("nobody", 20), ("cy", 30)])?;
    assert!(matches!(failures[..], [BankError::NoSuchAccount(_)]));
    println!("   {}", failures[0]);
    bank.expect_balances([60, 110, 130])?;

    println!("4. An update at RepeatableRead, with a 10-second time-out");
    assert_eq!(bank.update_balance("ada", 5)?, Some(Isolation::RepeatableRead));
    bank.expect_balances([65, 110, 130])
}
