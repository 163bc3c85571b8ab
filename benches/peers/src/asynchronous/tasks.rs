//! The async suite's workloads, written with the async calls. Keep `threads` the same as this.

use anyhow::Result;
use peers_harness::turns::{Client, SCAN_ROWS};
use pentimento::{AsyncDb, AsyncTable, TxOptions};

pub async fn read<const GETS: usize>(
    db: AsyncDb,
    table: AsyncTable,
    mut client: Client,
) -> Result<Client> {
    while client.goes_on() {
        let tx = db.begin_with(TxOptions::new().read_only()).await?;
        for _ in 0..GETS {
            let row = client.row();
            let found = tx.get(&table, client.table.key(row).as_ref()).await?;
            client.table.counter(row, found)?;
        }
        tx.commit().await?;
    }
    Ok(client)
}

pub async fn update(db: AsyncDb, table: AsyncTable, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let (key, value) = client.update();
        let tx = db.begin().await?;
        tx.put(&table, key.as_ref(), value).await?;
        tx.commit().await?;
    }
    Ok(client)
}

pub async fn transfer(db: AsyncDb, table: AsyncTable, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let ((from, to), rows, table) = (client.two_rows(), &client.table, &table);
        let (from_key, to_key) = (&rows.key(from), &rows.key(to));
        let moved = db.transaction(|tx| async move {
            let (debited, _) = rows.add(from, tx.get(table, from_key.as_ref()).await?, -1)?;
            let (credited, balance) = rows.add(to, tx.get(table, to_key.as_ref()).await?, 1)?;
            tx.put(table, from_key.as_ref(), &debited[..]).await?;
            tx.put(table, to_key.as_ref(), &credited[..]).await?;
            anyhow::Ok(balance)
        });
        client.last_write = Some((to, moved.await?));
    }
    Ok(client)
}

pub async fn transfer_by_table(
    db: AsyncDb,
    table: AsyncTable,
    mut client: Client,
) -> Result<Client> {
    while client.goes_on() {
        let ((from, to), rows, table) = (client.two_rows(), &client.table, &table);
        let (from_key, to_key) = (&rows.key(from), &rows.key(to));
        let moved = db.transaction(|_| async move {
            let (debited, _) = rows.add(from, table.get(from_key.as_ref()).await?, -1)?;
            let (credited, balance) = rows.add(to, table.get(to_key.as_ref()).await?, 1)?;
            table.put(from_key.as_ref(), &debited[..]).await?;
            table.put(to_key.as_ref(), &credited[..]).await?;
            anyhow::Ok(balance)
        });
        client.last_write = Some((to, moved.await?));
    }
    Ok(client)
}

pub async fn table_get(_: AsyncDb, table: AsyncTable, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let row = client.row();
        let found = table.get(client.table.key(row).as_ref()).await?;
        client.table.counter(row, found)?;
    }
    Ok(client)
}

pub async fn table_put(_: AsyncDb, table: AsyncTable, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let (key, value) = client.update();
        table.put(key.as_ref(), value).await?;
    }
    Ok(client)
}

pub async fn scan(db: AsyncDb, table: AsyncTable, mut client: Client) -> Result<Client> {
    while client.goes_on() {
        let start = client.scan_start();
        let tx = db.begin_with(TxOptions::new().read_only()).await?;
        let mut scan = tx.range(&table, start.as_ref()..);
        for _ in 0..SCAN_ROWS {
            let found = scan.next().await.transpose()?;
            client.table.check_step(found)?;
        }
        drop(scan);
        tx.commit().await?;
    }
    Ok(client)
}
