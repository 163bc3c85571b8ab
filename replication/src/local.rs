//! This member's two databases, and how far they have got: all that does not depend on a running Raft.
//!
//! # Invariants
//!
//! 1. The user's database records how far it has applied the log, in its own commits. Entries with
//!    no commit, and the membership, are in the [`Flushed`] record, which is written only after the
//!    database is on disk that far.
//! 2. That record is written under the `flushing` mutex, from the progress of the moment, so it never
//!    goes back.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use openraft::BasicNode;
use parking_lot::Mutex;
use pentimento::member::{self, Applied, Export, Member, Opened, StagedSnapshot};
use pentimento::{Db, DbBuilder, ErrorKind, Result};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::channel::Key;
use crate::errors;
use crate::records::{Flushed, Identity, Records};
use crate::settings::Settings;
use crate::types::{
    GroupId, LogId, Membership, SnapshotMeta, StoredMembership, Vote, end_of, last_entry,
};

#[derive(Clone, Default)]
pub struct Progress {
    pub applied: Applied,
    pub membership: StoredMembership,
    /// The last term whose leader is known to have begun admitting writers.
    pub ready_term: u64,
}

/// How the snapshots that this member sends are faring.
#[derive(Default)]
pub struct SentSnapshots {
    /// When a receiver last answered.
    pub answered: Option<Instant>,
    /// How many each member could not store, and why it could not store the last.
    pub failures: BTreeMap<u64, (u32, String)>,
}

pub struct Local {
    pub id: u64,
    pub key: Key,
    pub settings: Settings,
    pub db: Db,
    pub member: Arc<Member>,
    pub records: Records,
    pub group: OnceLock<GroupId>,
    pub progress: watch::Sender<Progress>,
    pub sent_snapshots: Mutex<SentSnapshots>,
    flushing: Mutex<()>,
}

impl SentSnapshots {
    pub fn note_failure(&mut self, id: u64, why: String) {
        self.failures.insert(id, (self.failures_of(id) + 1, why));
    }

    pub fn failures_of(&self, id: u64) -> u32 {
        self.failures.get(&id).map_or(0, |(count, _)| *count)
    }
}

impl Progress {
    pub fn snapshot_meta(&self) -> SnapshotMeta {
        SnapshotMeta {
            last_log_id: last_entry(self.applied),
            last_membership: self.membership.clone(),
        }
    }
}

impl Local {
    pub fn open(
        id: u64,
        dir: &Path,
        key: Key,
        settings: Settings,
        builder: DbBuilder,
    ) -> Result<Self> {
        let Opened { db, member, log } = member::open(builder, dir)?;
        let (group, progress, sent_snapshots, flushing) = Default::default();
        let records = Records::open(log)?;
        let local = Self {
            id,
            key,
            settings,
            db,
            member,
            records,
            group,
            progress,
            sent_snapshots,
            flushing,
        };
        let Some(identity) = local.records.get::<Identity>()? else { return Ok(local) };
        if identity.id != id {
            let stored = identity.id;
            return Err(errors::invalid(format!(
                "{dir:?} belongs to member {stored}, not {id}; start it with that id"
            )));
        }
        local.group.get_or_init(|| identity.group);
        local.recover().map(|()| local)
    }

    fn recover(&self) -> Result<()> {
        let Flushed { applied, memberships } = self.records.get()?.unwrap_or_default();
        let applied = self.member.applied().max(applied.map(end_of).unwrap_or_default());
        self.member.skip_to(applied);
        let is_reached = |it: &StoredMembership| *it.log_id() <= last_entry(applied);
        let membership = memberships.into_iter().rfind(is_reached).unwrap_or_default();
        self.progress.send_replace(Progress { applied, membership, ready_term: applied.term });
        Ok(())
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Whether it has founded a group that has never held an election. Any other member that calls the
    /// rest has stored a vote.
    pub fn is_founding(&self) -> bool {
        matches!(self.records.get::<Vote>(), Ok(None))
    }

    /// Becomes a member of `group` that has nothing yet.
    pub fn join(&self, group: GroupId) -> Result<()> {
        self.enter(group, Applied::default(), Flushed::default())
    }

    /// Founds a group, whose first entry stands for all that the database holds. No log has that
    /// entry, so every other member starts from a snapshot, and cannot be elected before it has one.
    pub fn found(
        &self,
        group: GroupId,
        members: impl IntoIterator<Item = (u64, String)>,
    ) -> Result<()> {
        let nodes = members.into_iter().map(|(id, address)| (id, BasicNode::new(address)));
        let (first, members) = (LogId::new(0.into(), 0), BTreeMap::from_iter(nodes));
        let memberships = vec![StoredMembership::new(Some(first), Membership::from(members))];
        self.enter(group, end_of(first), Flushed { applied: Some(first), memberships })
    }

    fn enter(&self, group: GroupId, applied: Applied, flushed: Flushed) -> Result<()> {
        self.member.start_at(applied)?;
        self.records.write(|tx| {
            self.records.put(tx, &flushed)?;
            self.records.put(tx, &Identity { id: self.id, group })
        })?;
        self.group.get_or_init(|| group);
        self.recover()
    }

    /// Makes the progress so far survive a power cut, without the log.
    pub fn flush(&self) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.flush_with(None)
    }

    fn flush_with(&self, next: Option<StoredMembership>) -> Result<()> {
        let Progress { applied, membership, .. } = self.progress();
        self.member.flush()?;
        let memberships = [membership].into_iter().chain(next).collect();
        let flushed = Flushed { applied: last_entry(applied), memberships };
        self.records.write(|tx| self.records.put(tx, &flushed))
    }

    /// The database and the membership, as of one point of the log. Entries go on being applied meanwhile.
    pub fn export(&self) -> Result<(Export, StoredMembership)> {
        let Progress { applied, membership, .. } = self.progress();
        let mut export = self.member.export()?;
        export.image.applied = export.image.applied.max(applied);
        if self.progress.borrow().membership != membership {
            let message = "the membership changed while a snapshot was being taken";
            return Err(member::error(ErrorKind::IllegalState, message));
        }
        Ok((export, membership))
    }

    pub fn install(&self, snapshot: StagedSnapshot, membership: StoredMembership) -> Result<()> {
        let _flushing = self.flushing.lock();
        // After a crash the database is either the old one or the new, and each needs its membership.
        self.flush_with(Some(membership.clone()))?;
        snapshot.install()?;
        let applied = self.member.applied();
        self.progress.send_replace(Progress { applied, membership, ready_term: applied.term });
        Ok(())
    }

    /// Closes both databases, even if the first fails.
    pub fn close(&self) -> Result<()> {
        self.db.clone().close().and(self.records.db.clone().close())
    }
}
