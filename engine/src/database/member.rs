//! A database as the state machine of a replicated group, which `pentimento-replication` drives.
//!
//! # Invariants
//!
//! 1. Whatever applies the group's log, or stages a snapshot, holds the `applier` mutex.
//! 2. Before it writes anything that was not queued here, the leadership has ended, and none of its
//!    writers holds a lock or can take one.
//! 3. Each commit records how far it takes the member in the group's log, so a crash leaves the two
//!    in step.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

use pentimento_base::{Result, events};
use pentimento_storage::{self as storage, Applied, Batch, Export, Storage};

use super::Database;
use crate::leadership::{Leadership, Proposal};
use crate::slots::LeadershipId;
use crate::transaction::{Applying, GroupTables, abort_writers};

/// The group's side of a database that was opened as a member.
pub struct Member {
    pub(super) database: Arc<Database>,
    applier: Mutex<Applier>,
}

pub(super) struct Applier {
    pub applied: Applied,
    /// `None` from the start of a leadership until its writers are gone, as they change the catalog.
    tables: Option<GroupTables>,
}

impl Member {
    /// `database` must have been opened as a member, and not written since.
    pub fn new(database: Arc<Database>) -> Self {
        let listed = database.engine.storage.as_ref().map(Storage::tables).unwrap_or_default();
        let applier = Mutex::new(Applier { applied: listed.history.applied, tables: None });
        Self { database, applier }
    }

    pub(super) fn leadership(&self) -> &Leadership {
        self.database.engine.leadership().expect("it was opened as a member")
    }

    pub(super) fn storage(&self) -> &Storage {
        self.database.engine.storage.as_ref().expect("a member has files")
    }

    pub(super) fn applier(&self) -> MutexGuard<'_, Applier> {
        self.applier.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How far it has got in the group's log. This blocks while an entry is being applied.
    pub fn applied(&self) -> Applied {
        self.applier().applied
    }

    /// Says that the entries up to `end` have no commits that it lacks.
    pub fn skip_to(&self, end: Applied) {
        self.applier().applied = end;
    }

    /// Whether it has no tables and no sequences.
    pub fn is_empty(&self) -> bool {
        self.database.engine.catalog.tables().is_empty()
    }

    /// Says which member its errors are to name as the leader.
    pub fn set_leader(&self, leader: Option<u64>) {
        self.leadership().set_leader(leader);
    }

    /// The leadership during which it admits writers, if it does.
    pub fn leadership_id(&self) -> Option<LeadershipId> {
        self.leadership().id()
    }

    /// Admits writers from now on. It must have applied every entry that could precede theirs.
    pub fn begin_leadership(&self, id: LeadershipId) -> Result<()> {
        let mut applier = self.applier();
        self.follow(&mut applier);
        applier.tables = None;
        self.leadership().begin(id, self.storage())
    }

    /// Admits no more writers, and fails the commits that are waiting. This does not block.
    pub fn end_leadership(&self) {
        self.leadership().end();
    }

    /// Aborts the writers of a leadership that has ended, if that is still to be done.
    pub fn abort_deposed_writers(&self) {
        let mut applier = self.applier();
        if self.leadership_id().is_none() {
            self.follow(&mut applier);
        }
    }

    /// Establishes invariant 2.
    pub(super) fn follow<'a>(&self, applier: &'a mut Applier) -> &'a mut GroupTables {
        applier.tables.get_or_insert_with(|| {
            let engine = &self.database.engine;
            self.leadership().end();
            abort_writers(&self.database.engine_refs[0], self.leadership());
            engine.detector.iter().for_each(|detector| detector.start_afresh());
            GroupTables::of(&engine.catalog)
        })
    }

    /// How many commits are waiting to be proposed.
    pub fn unproposed(&self) -> usize {
        self.leadership().unproposed()
    }

    /// The next commits for the group's log. They must be proposed in this order.
    pub fn poll_proposal(&self, context: &Context<'_>) -> Poll<Proposal> {
        self.leadership().poll_proposal(context, &self.database.engine.catalog)
    }

    /// Fails if the database is closed, or its disk has failed or is full.
    pub fn check_takes_commits(&self) -> Result<()> {
        self.database.with_storage(Storage::check_takes_commits)
    }

    /// Applies the next entry of the group's log, which takes it to `end`. After an error it must be
    /// opened again.
    pub fn apply(&self, proposal: Option<&Proposal>, end: Applied) -> Result<()> {
        let mut applier = self.applier();
        match proposal {
            Some(proposal) => events::flushing(|| self.apply_commits(&mut applier, proposal, end))?,
            // Each leadership begins with such an entry, so a member that cannot write never keeps the lead.
            None => self.check_takes_commits()?,
        }
        applier.applied = end;
        Ok(())
    }

    fn apply_commits(
        &self,
        applier: &mut Applier,
        proposal: &Proposal,
        end: Applied,
    ) -> Result<()> {
        let catalog = &self.database.engine.catalog;
        let (start, count) = (applier.applied, proposal.commits.len() as u64);
        for (position, payload) in (0..).zip(&proposal.commits).skip(start.commits as usize) {
            let commits = position + 1;
            let applied = if commits == count { end } else { Applied { commits, ..start } };
            let number = proposal.first + position;
            if !self.leadership().publish(
                proposal.leadership,
                number,
                applied,
                self.storage(),
                catalog,
            )? {
                let tables = self.follow(applier);
                if !payload.is_empty() {
                    self.repeat(payload, tables, applied)?;
                }
            }
            applier.applied = applied;
        }
        Ok(())
    }

    fn repeat(&self, payload: &[u8], tables: &mut GroupTables, applied: Applied) -> Result<()> {
        let mut applying = Applying::begin(&self.database.engine_refs[0], tables, |batch| {
            if storage::is_internal(payload) {
                batch.mark_internal();
            }
            batch.mark_applied(applied);
        })?;
        applying.apply(payload)?;
        applying.commit()
    }

    /// Durably declares that its rows are those of the point `applied`, as it founds or joins a group.
    pub fn start_at(&self, applied: Applied) -> Result<()> {
        let (mut applier, mut batch) = (self.applier(), Batch::default());
        batch.mark_internal();
        batch.mark_applied(applied);
        self.leadership().commit_locally(self.storage(), batch)?;
        applier.applied = applied;
        self.flush()
    }

    /// Puts all that it has applied on disk.
    pub fn flush(&self) -> Result<()> {
        self.database.with_storage(Storage::flush)
    }

    /// The whole database, for a member that is far behind.
    pub fn export(&self) -> Result<Export> {
        self.database.check_usable()?;
        events::flushing(|| self.storage().export())
    }
}
