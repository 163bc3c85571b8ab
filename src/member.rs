//! What `pentimento-replication` needs in order to run a database as a member of a group. This is no
//! part of the public API.

use std::path::Path;
use std::sync::Arc;

pub use pentimento_base::error::{caused_by, new as error, not_leader};
use pentimento_engine::options::MAX_REPLICATED_BYTES;
pub use pentimento_engine::{LeadershipId, Member, Proposal, StagedSnapshot};
use pentimento_storage::RAFT_FOLDER;
pub use pentimento_storage::{Applied, Export, TableImage};

use crate::{Db, DbBuilder, ErrorKind, Result};

/// The memory budget of the database that holds a member's Raft log.
const LOG_BUDGET_BYTES: usize = 32 << 20;

/// The open directory of a member.
pub struct Opened {
    /// The user's database.
    pub db: Db,
    /// The group's side of it.
    pub member: Arc<Member>,
    /// An ordinary database in a folder of that directory, for the Raft log.
    pub log: Db,
}

/// Opens or creates a member's directory, which from then on no plain `Db` can write.
pub fn open(mut builder: DbBuilder, dir: &Path) -> Result<Opened> {
    let (options, mut log) = (&mut builder.options, Db::builder().memory_budget(LOG_BUDGET_BYTES));
    if options.read_only {
        let message = "a member applies its group's commits, so it cannot be opened read-only";
        return Err(error(ErrorKind::InvalidArgument, message));
    }
    (options.is_member, options.streamed_commit_bytes) = (true, usize::MAX);
    options.max_transaction_bytes = options.max_transaction_bytes.min(MAX_REPLICATED_BYTES);
    log.options.file_system = Arc::clone(&options.file_system);
    let db = builder.open(dir)?;
    let member = Arc::new(Member::new(Arc::clone(&db.manager.database)));
    Ok(Opened { db, member, log: log.open(dir.join(RAFT_FOLDER))? })
}
