//! Taking a member out of a group that has lost its majority for good.

use std::fmt;
use std::sync::Arc;

use pentimento::Result;

use crate::errors;
use crate::local::Local;
use crate::log_store::ENTRIES_TABLE;
use crate::log_writer::key_of;
use crate::records::{self, Flushed, Identity, Purged};
use crate::state_machine::StateMachine;
use crate::types::{Entry, GroupId, Vote};

/// How far a member had got in its group's log, from [`ReplicaBuilder::leave_group`](crate::ReplicaBuilder::leave_group).
/// Of two members of one group, the one with the greater has every commit that the other had acknowledged.
#[doc = example!(group)]
/// drop((a, b, c));
/// let leave = |id: u64| Replica::builder(id, dir.join(id.to_string())).leave_group();
/// let founder = if leave(2)? >= leave(3)? { 2 } else { 3 };
/// let survivor = start(founder).await?;
/// survivor.initialize([(founder, survivor.address())]).await?;
#[doc = example!(end)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogEnd {
    term: u64,
    entries: u64,
}

impl fmt::Display for LogEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "term {}, entry {}", self.term, self.entries)
    }
}

/// Applies the whole log, committed or not, and then forgets the group. It may be repeated after a crash.
pub fn leave(local: &Arc<Local>) -> Result<LogEnd> {
    let (records, machine) = (&local.records, StateMachine(Arc::clone(local)));
    let table = records.db.table(ENTRIES_TABLE)?;
    if local.group.get().is_some() {
        // The group may never commit what is applied next, so it must not take this member for its own.
        let stranger = Identity { id: local.id, group: GroupId(errors::random()?) };
        records.write(|tx| records.put(tx, &stranger))?;
        for row in table.range(key_of(local.progress().applied.entries)..) {
            let (Entry { log_id, payload }, applied) =
                (records::decode(&row?.1)?, local.progress().applied);
            // A crash just after a snapshot may have left entries that the snapshot has overtaken.
            if log_id.index != applied.entries || log_id.leader_id.term < applied.term {
                break;
            }
            machine.apply_entry(Entry { log_id, payload })?;
        }
        local.member.flush()?;
    }
    records.write(|tx| {
        tx.clear(&table)?;
        records.delete::<Identity>(tx)?;
        records.delete::<Vote>(tx)?;
        records.delete::<Purged>(tx)?;
        records.delete::<Flushed>(tx)
    })?;
    let applied = local.member.applied();
    Ok(LogEnd { term: applied.term, entries: applied.entries })
}
