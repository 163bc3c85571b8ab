//! The async suite's workloads, written with the blocking calls. Keep `tasks` the same as this.

use anyhow::Result;
use peers_harness::turns::{Client, SCAN_ROWS};
use pentimento::{Db, Table, TxOptions};

pub fn read<const GETS: usize>(db: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let tx = db.begin_with(TxOptions::new().read_only())?;
        for _ in 0..GETS {
            let row = client.row();
            let found = tx.get(table, client.table.key(row).as_ref())?;
            client.table.counter(row, found)?;
        }
        tx.commit()?;
    }
    Ok(())
}

pub fn update(db: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let (key, value) = client.update();
        let tx = db.begin()?;
        tx.put(table, key.as_ref(), value)?;
        tx.commit()?;
    }
    Ok(())
}

pub fn transfer(db: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let ((from, to), rows) = (client.two_rows(), &client.table);
        let (from_key, to_key) = (&rows.key(from), &rows.key(to));
        let moved = db.transaction(|tx| {
            let (debited, _) = rows.add(from, tx.get(table, from_key.as_ref())?, -1)?;
            let (credited, balance) = rows.add(to, tx.get(table, to_key.as_ref())?, 1)?;
            tx.put(table, from_key.as_ref(), &debited[..])?;
            tx.put(table, to_key.as_ref(), &credited[..])?;
            anyhow::Ok(balance)
        });
        client.last_write = Some((to, moved?));
    }
    Ok(())
}

pub fn transfer_by_table(db: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let ((from, to), rows) = (client.two_rows(), &client.table);
        let (from_key, to_key) = (&rows.key(from), &rows.key(to));
        let moved = db.transaction(|_| {
            let (debited, _) = rows.add(from, table.get(from_key.as_ref())?, -1)?;
            let (credited, balance) = rows.add(to, table.get(to_key.as_ref())?, 1)?;
            table.put(from_key.as_ref(), &debited[..])?;
            table.put(to_key.as_ref(), &credited[..])?;
            anyhow::Ok(balance)
        });
        client.last_write = Some((to, moved?));
    }
    Ok(())
}

pub fn table_get(_: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let row = client.row();
        let found = table.get(client.table.key(row).as_ref())?;
        client.table.counter(row, found)?;
    }
    Ok(())
}

pub fn table_put(_: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let (key, value) = client.update();
        table.put(key.as_ref(), value)?;
    }
    Ok(())
}

pub fn scan(db: &Db, table: &Table, client: &mut Client) -> Result<()> {
    while client.goes_on() {
        let start = client.scan_start();
        let tx = db.begin_with(TxOptions::new().read_only())?;
        let mut scan = tx.range(table, start.as_ref()..);
        for _ in 0..SCAN_ROWS {
            let found = scan.next().transpose()?;
            client.table.check_step(found)?;
        }
        drop(scan);
        tx.commit()?;
    }
    Ok(())
}
