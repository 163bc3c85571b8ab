//! Finding, creating, renaming and dropping tables from a task.

use std::future::poll_fn;

use pentimento_engine::{self as engine, Database, TaskCall};
use pentimento_propagation::{AmbientCall, Fallback, TaskFrame};

use super::db::AsyncDb;
use super::table::AsyncTable;
use crate::db_tables::with_changes;
use crate::typed::shape::record_shape;
use crate::typed::{Key, Value};
use crate::{Result, Table};

impl AsyncDb {
    /// As [`Db::table`](crate::Db::table).
    #[doc = example!(async_db)]
    /// db.table("fruit").await?.put("apple", "red").await?;
    /// assert!(db.table("fruit").await?.contains_key("apple").await?);
    #[doc = example!(async_end)]
    pub async fn table(&self, name: &str) -> Result<AsyncTable> {
        let replacement = self.in_current(|tx| tx.replacement(name, true)).await?.flatten();
        let found = replacement.flatten().or_else(|| self.database().try_open_table(name)?);
        let table = match found {
            Some(table) => table,
            None => self.on_name(name, Database::table).await?,
        };
        Ok(Table::new(&self.blocking().manager, name, table).to_async())
    }

    /// As [`Db::typed_table`](crate::Db::typed_table).
    #[doc = example!(async_serde)]
    /// db.typed_table::<u64, String>("users").await?.put(7, "ada").await?;
    /// let wrong = db.typed_table::<String, String>("users").await;
    /// assert_eq!(wrong.unwrap_err().kind(), ErrorKind::InvalidArgument);
    #[doc = example!(async_end)]
    pub async fn typed_table<K: Key, V: Value>(&self, name: &str) -> Result<AsyncTable<K, V>> {
        let table = self.table(name).await?;
        let rows = table.blocking().rows.clone();
        match rows.shape() {
            Some(_) => record_shape::<K, V>(self.database(), &rows)?,
            None => {
                self.background.run(move |database| record_shape::<K, V>(database, &rows)).await?
            }
        }
        Ok(table.typed())
    }

    /// As [`Db::open_table`](crate::Db::open_table).
    #[doc = example!(async_fruit)]
    /// assert!(db.open_table("fruit").await?.is_some() && db.open_table("nuts").await?.is_none());
    #[doc = example!(async_end)]
    pub async fn open_table(&self, name: &str) -> Result<Option<AsyncTable>> {
        let replacement = self.in_current(|tx| tx.replacement(name, false)).await?.flatten();
        let found = match replacement.or_else(|| self.database().try_open_table(name)) {
            Some(found) => found,
            None => self.on_name(name, Database::open_table).await?,
        };
        Ok(found.map(|table| Table::new(&self.blocking().manager, name, table).to_async()))
    }

    /// As [`Db::table_names`](crate::Db::table_names).
    #[doc = example!(async_fruit)]
    /// assert_eq!(db.table_names().await?, ["fruit"]);
    #[doc = example!(async_end)]
    pub async fn table_names(&self) -> Result<Vec<String>> {
        let changed = self.in_current(|tx| tx.changed_names()).await?.unwrap_or_default();
        let names = match self.database().try_table_names() {
            Some(names) => names,
            None => self.background.run(Database::table_names).await?,
        };
        Ok(with_changes(names, changed))
    }

    /// As [`Db::drop_table`](crate::Db::drop_table).
    #[doc = example!(async_fruit)]
    /// assert!(db.drop_table("fruit").await?);
    /// assert_eq!(fruit.len().await.unwrap_err().kind(), ErrorKind::TableDropped);
    #[doc = example!(async_end)]
    pub async fn drop_table(&self, name: &str) -> Result<bool> {
        match self.in_current(|tx| tx.drop_table(name)).await? {
            Some(existed) => Ok(existed),
            None => self.on_name(name, Database::drop_table).await,
        }
    }

    /// As [`Db::rename_table`](crate::Db::rename_table).
    #[doc = example!(async_fruit)]
    /// db.rename_table("fruit", "produce").await?;
    /// assert_eq!(db.table_names().await?, ["produce"]);
    #[doc = example!(async_end)]
    pub async fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        let (mut call, manager) = (AmbientCall::default(), &self.blocking().manager);
        poll_fn(|context| {
            call.poll(context, manager, Fallback::Lock, |tx| tx.rename_table(from, to))
        })
        .await
    }

    fn database(&self) -> &Database {
        self.background.database()
    }

    async fn on_name<T: Send + 'static>(
        &self,
        name: &str,
        work: fn(&Database, &str) -> Result<T>,
    ) -> Result<T> {
        let name = name.to_owned();
        self.background.run(move |database| work(database, &name)).await
    }

    /// Runs `verb` on the task's current transaction, if there is one.
    fn in_current<T>(
        &self,
        verb: impl Fn(&engine::Transaction) -> Result<T> + Send,
    ) -> impl Future<Output = Result<Option<T>>> + Send {
        let (scope, mut call) = (self.blocking().manager.current_task(), TaskCall::default());
        poll_fn(move |context| match scope.as_ref().and_then(|scope| scope.try_transaction()) {
            Some(tx) => call
                .poll(context, tx, || TaskFrame::call(scope.as_deref(), || verb(tx)))
                .map_ok(Some),
            None => Ok(None).into(),
        })
    }
}
