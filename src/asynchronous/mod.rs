//! The async API. Each type wraps its blocking twin, and the data verbs of both are in `verbs`.

mod background;
mod changes;
mod db;
mod db_scopes;
mod db_tables;
pub(crate) mod enter;
mod index;
pub(crate) mod inline;
mod scan;
mod scope;
mod sequence;
mod table;
mod transaction;

pub use self::changes::AsyncChanges;
pub use self::db::AsyncDb;
pub use self::index::AsyncIndex;
pub use self::scan::AsyncScan;
pub use self::scope::AsyncScope;
pub use self::sequence::AsyncSequence;
pub use self::table::AsyncTable;
pub use self::transaction::AsyncTransaction;
