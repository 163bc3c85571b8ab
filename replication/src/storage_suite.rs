//! openraft's own tests of a log store and a state machine, on ours.

use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use pentimento::Db;
use pentimento::testing::SimFileSystem;

use crate::channel::Key;
use crate::local::Local;
use crate::log_store::LogStore;
use crate::settings::Settings;
use crate::state_machine::StateMachine;
use crate::types::Types;

struct NewMember;

impl StoreBuilder<Types, LogStore, StateMachine> for NewMember {
    async fn build(&self) -> Result<((), LogStore, StateMachine), StorageError<Types>> {
        let db = Db::builder().file_system(SimFileSystem::new(0).shared());
        let local = Local::open(0, "/db".as_ref(), Key::of(b""), Settings::default(), db).unwrap();
        Ok(((), LogStore::open(&local.records).unwrap(), StateMachine(Arc::new(local))))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(NewMember).await.unwrap();
}
