//! What an async handle leaves to other threads: the calls that must block, and closing.

use std::sync::Arc;

use pentimento_engine::Database;

use crate::Result;

/// A reference to the database that, if it is the last, closes it on another thread. A handle has it
/// as its last field, so that it outlasts the references of the blocking handle inside.
#[derive(Clone)]
pub(super) struct Background(Option<Arc<Database>>);

impl Background {
    pub fn new(database: &Arc<Database>) -> Self {
        Self(Some(Arc::clone(database)))
    }

    pub fn database(&self) -> &Arc<Database> {
        self.0.as_ref().expect("it is there until the drop")
    }

    /// Runs `work`, which takes no row lock, on a thread that may block. In a database with no files
    /// it has nothing to block on, and runs here.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database();
        if !database.has_files() {
            return work(database);
        }
        let theirs = Arc::clone(database);
        database.offload(move || work(&theirs))?.await
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().and_then(Arc::into_inner).into_iter().for_each(Database::close_in_background);
    }
}
