//! The user's database, as openraft's state machine.
//!
//! The database is its own snapshot. So building one only puts the database on disk, after which the
//! log can be purged, and nothing is copied until a member needs it.

use std::io;
use std::sync::Arc;

use futures_lite::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, RaftSnapshotBuilder};
use pentimento::Result;
use pentimento::member::StagedSnapshot;

use crate::errors::{blocking, for_raft};
use crate::local::Local;
use crate::types::{Entry, LogId, SnapshotMeta, StoredMembership, Types, end_of, last_entry};

pub type Snapshot = SnapshotOf<Types, SnapshotData>;

pub enum SnapshotData {
    /// Whatever this member has when it is read, which may be more than the snapshot's meta says.
    Database(Arc<Local>),
    /// One that has arrived whole.
    Staged(StagedSnapshot),
}

#[derive(Clone)]
pub struct StateMachine(pub Arc<Local>);

impl StateMachine {
    fn snapshot(&self) -> Snapshot {
        let meta = self.0.progress.borrow().snapshot_meta();
        Snapshot { meta, snapshot: SnapshotData::Database(Arc::clone(&self.0)) }
    }

    pub fn apply_entry(&self, Entry { log_id, payload }: Entry) -> Result<()> {
        let (proposal, membership) = match payload {
            EntryPayload::Blank => (None, None),
            EntryPayload::Normal(command) => (command.into_proposal(), None),
            EntryPayload::Membership(new) => (None, Some(StoredMembership::new(Some(log_id), new))),
        };
        let (applied, changes_membership) = (end_of(log_id), membership.is_some());
        self.0.member.apply(proposal.as_ref(), applied)?;
        self.0.progress.send_modify(|progress| {
            progress.applied = applied;
            progress.ready_term = proposal.map_or(progress.ready_term, |_| applied.term);
            membership.into_iter().for_each(|new| progress.membership = new);
        });
        if changes_membership { self.0.flush() } else { Ok(()) }
    }

    fn install(&self, data: SnapshotData, membership: StoredMembership) -> Result<()> {
        let source = match data {
            SnapshotData::Staged(staged) => return self.0.install(staged, membership),
            SnapshotData::Database(source) => source,
        };
        let (mut export, membership) = source.export()?;
        let mut staged = StagedSnapshot::begin(Arc::clone(&self.0.member), &export.image)?;
        while let Some(rows) = export.next_rows()? {
            staged.add_rows(&rows)?;
        }
        self.0.install(staged, membership)
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (snapshot, local) = (self.snapshot(), Arc::clone(&self.0));
        blocking(move || local.flush()).await.map(|()| snapshot).map_err(for_raft)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let progress = self.0.progress();
        Ok((last_entry(progress.applied), progress.membership))
    }

    async fn apply<S>(&mut self, mut stream: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (machine, mut entries) = (self.clone(), Vec::new());
        while let Some(entry) = stream.try_next().await? {
            entries.push(entry);
        }
        let apply = move || {
            entries.into_iter().try_for_each(|(entry, responder)| {
                machine
                    .apply_entry(entry)
                    .map(|()| responder.into_iter().for_each(|it| it.send(())))
            })
        };
        blocking(apply).await.map_err(for_raft)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let (machine, membership) = (self.clone(), meta.last_membership.clone());
        blocking(move || machine.install(data, membership)).await.map_err(for_raft)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
