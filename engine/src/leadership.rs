//! How a commit waits for a replicated group, so that this database's log holds only what a majority has.
//!
//! ```text
//!   committer              the group's log                   whoever applies that log
//!   queue ──▶ Proposal ──▶ ... a majority has it on disk ──▶ publish: append to our log, and wake
//! ```
//!
//! A commit gets its timestamp when it is queued, because the detector needs it then. That is a
//! prediction: the sequence that our own log will give it.
//!
//! # Invariants
//!
//! 1. During a leadership, only [`Leadership::publish`] appends to our log, in the order of the queue.
//!    So the predictions come true.
//! 2. A leadership ends before anything else is applied, and fails all that is queued. Those
//!    timestamps will be given out again, so no slot shows one afterwards.
//! 3. A transaction commits only during the leadership in which it began.
//! 4. The queue holds one commit for each committer that waits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use foldhash::HashMap;
use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::Ordering;
use pentimento_base::wait::Waiter;
use pentimento_base::{Durability, Error, ErrorKind, Result, TableId, Timestamp, error};
use pentimento_isolation::locks::LockerId;
use pentimento_storage::{
    self as storage, Applied, Batch, ListChange, MappedWrite, Operation, Storage,
};

use crate::catalog::Catalog;
use crate::memory::TableChange;
use crate::options::MAX_REPLICATED_BYTES;
use crate::slots::{LeadershipId, Outcome};
use crate::snapshots::Snapshots;

/// A proposal ends with the commit that brings it to this size.
const PROPOSAL_BYTES: usize = 1 << 20;

/// Some consecutive commits of one leadership, for one entry of the group's log.
#[derive(Clone, Debug)]
pub struct Proposal {
    /// The leadership.
    pub leadership: LeadershipId,
    /// How many commits it proposed before these.
    pub first: u64,
    /// Their payloads. An empty one only confirms that the member still leads.
    pub commits: Vec<bytes::Bytes>,
}

pub(crate) struct Leadership {
    snapshots: Arc<Snapshots>,
    queue: Mutex<Queue>,
    proposer: Waiter,
}

#[derive(Default)]
struct Queue {
    /// `None` while this member admits no writers.
    id: Option<LeadershipId>,
    /// The member that errors name.
    leader: Option<u64>,
    is_closed: bool,
    next_commit: Timestamp,
    commits: VecDeque<Queued>,
    /// How many commits of this leadership have left the queue, and how many were proposed.
    published: u64,
    proposed: u64,
}

struct Queued {
    /// `None` for a transaction that wrote nothing.
    write: Option<QueuedWrite>,
    outcome: Arc<Outcome>,
}

struct QueuedWrite {
    batch: Batch,
    commit: Timestamp,
    /// The slot that shows the timestamp, if this is a transaction's.
    slot: Option<LockerId>,
    /// These tables are marked only once a majority has the commit, since reads wait for a mark or fail.
    table_changes: Vec<TableChange>,
}

impl Queue {
    fn refusal(&self) -> Error {
        let message = match (self.id, self.leader) {
            (None, Some(leader)) => format!(
                "this member is not the leader; write on member {leader}, or read here in a \
                 read-only transaction"
            ),
            (None, None) => "this member is not the leader, and knows of none; try again once the \
                             group has elected one, or read in a read-only transaction"
                .into(),
            (Some(_), _) => "this member has lost and regained the lead since the transaction \
                             began; run it again"
                .into(),
        };
        error::not_leader(message, self.leader)
    }

    fn check(&self, began_in: LeadershipId) -> Result<()> {
        if self.id == Some(began_in) { Ok(()) } else { Err(self.refusal()) }
    }
}

fn outcome_unknown(why: &str) -> Error {
    let message = format!(
        "{why}, so the commit may or may not take effect; look for it on the next leader before \
         repeating it"
    );
    error::new(ErrorKind::OutcomeUnknown, message)
}

impl Leadership {
    pub fn new(snapshots: &Arc<Snapshots>) -> Self {
        let (queue, proposer) = Default::default();
        Self { snapshots: Arc::clone(snapshots), queue, proposer }
    }

    pub fn id(&self) -> Option<LeadershipId> {
        self.queue.lock().id
    }

    /// The present leadership, or `NotLeader`.
    pub fn current(&self) -> Result<LeadershipId> {
        let queue = self.queue.lock();
        queue.id.ok_or_else(|| queue.refusal())
    }

    /// What a writer of a leadership that has ended is told.
    pub fn refusal(&self) -> Error {
        self.queue.lock().refusal()
    }

    pub fn set_leader(&self, leader: Option<u64>) {
        self.queue.lock().leader = leader;
    }

    /// Admits writers. The last leadership must have ended.
    pub fn begin(&self, id: LeadershipId, storage: &Storage) -> Result<()> {
        let mut queue = self.queue.lock();
        (queue.next_commit, queue.published, queue.proposed) = (storage.next_commit()?, 0, 0);
        queue.id = Some(id).filter(|_| !queue.is_closed);
        Ok(())
    }

    /// Admits no more writers, and fails the commits that are queued.
    pub fn end(&self) {
        let mut queue = self.queue.lock();
        queue.id = None;
        let (failed, refusal) = (std::mem::take(&mut queue.commits), queue.refusal());
        failed
            .iter()
            .filter_map(|it| it.write.as_ref())
            .for_each(|write| self.withdraw(write.slot));
        let proposed = (queue.proposed - queue.published) as usize;
        drop(queue);
        for (position, Queued { write, outcome }) in failed.into_iter().enumerate() {
            outcome.settle(Err(match write.is_some() && position < proposed {
                true => outcome_unknown("this member stopped leading before a majority answered"),
                false => refusal.clone(),
            }));
        }
    }

    pub fn close(&self) {
        self.queue.lock().is_closed = true;
        self.end();
    }

    fn withdraw(&self, slot: Option<LockerId>) {
        slot.inspect(|&slot| self.snapshots.slots.get(slot).commit.store(0, Ordering::Release));
    }

    /// Queues a commit, and shows its timestamp in `slot`.
    pub fn order(
        &self,
        began_in: LeadershipId,
        batch: Batch,
        table_changes: &[TableChange],
        slot: Option<LockerId>,
    ) -> Result<(Timestamp, Arc<Outcome>)> {
        if batch.payload().len() > MAX_REPLICATED_BYTES {
            let message = format!(
                "the commit takes over {MAX_REPLICATED_BYTES} bytes, the limit in a replicated \
                 group; commit in smaller batches"
            );
            return Err(error::new(ErrorKind::TooLarge, message));
        }
        let mut queue = self.queue.lock();
        queue.check(began_in)?;
        let (commit, outcome) = (queue.next_commit, Arc::<Outcome>::default());
        queue.next_commit.0 += 1;
        slot.inspect(|&it| self.snapshots.slots.get(it).commit.store(commit.0, Ordering::Release));
        let write =
            Some(QueuedWrite { batch, commit, slot, table_changes: table_changes.to_vec() });
        queue.commits.push_back(Queued { write, outcome: Arc::clone(&outcome) });
        drop(queue);
        self.proposer.wake();
        Ok((commit, outcome))
    }

    /// Asks the group whether this leadership goes on, without which what was read may be stale.
    pub fn confirm(&self, began_in: LeadershipId) -> Result<Arc<Outcome>> {
        let (mut queue, outcome) = (self.queue.lock(), Arc::<Outcome>::default());
        queue.check(began_in)?;
        queue.commits.push_back(Queued { write: None, outcome: Arc::clone(&outcome) });
        drop(queue);
        self.proposer.wake();
        Ok(outcome)
    }

    /// Commits a change to the catalog, whose lock the caller holds.
    pub fn commit(&self, batch: Batch, table_changes: &[TableChange]) -> Result<Timestamp> {
        let (commit, outcome) = self.order(self.current()?, batch, table_changes, None)?;
        outcome.wait().map(|()| commit)
    }

    /// Commits what concerns this member alone. During a leadership it takes its turn in the queue,
    /// for invariant 1, and the other members get an empty commit.
    pub fn commit_locally(&self, storage: &Storage, mut batch: Batch) -> Result<Timestamp> {
        let queue = self.queue.lock();
        if queue.id.is_some() {
            drop(queue);
            return self.commit(batch, &[]);
        }
        let commit =
            storage.append(&mut batch, Durability::Buffered, MappedWrite::Forbidden, |_| ())?;
        drop(queue);
        storage.wait_published(commit, Durability::Buffered, || ()).map(|()| commit)
    }

    /// How many commits are queued and not proposed yet.
    pub fn unproposed(&self) -> usize {
        let queue = self.queue.lock();
        queue.commits.len().saturating_sub((queue.proposed - queue.published) as usize)
    }

    /// The next commits to propose.
    pub fn poll_proposal(&self, context: &Context<'_>, catalog: &Catalog) -> Poll<Proposal> {
        loop {
            if let Some(proposal) = self.take_proposal(catalog) {
                return Poll::Ready(proposal);
            }
            ready!(self.proposer.poll(context));
        }
    }

    fn take_proposal(&self, catalog: &Catalog) -> Option<Proposal> {
        let mut queue = self.queue.lock();
        let (leadership, first) = (queue.id?, queue.proposed);
        let (mut commits, mut bytes) = (Vec::new(), 0);
        for queued in queue.commits.range((first - queue.published) as usize..) {
            let payload = queued.write.as_ref().map(|it| with_first_ids(&it.batch, catalog));
            bytes += payload.as_ref().map_or(0, Vec::len);
            commits.push(payload.unwrap_or_default().into());
            if bytes >= PROPOSAL_BYTES {
                break;
            }
        }
        queue.proposed += commits.len() as u64;
        (!commits.is_empty()).then_some(Proposal { leadership, first, commits })
    }

    /// Publishes the commit of this `number` in leadership `id`, which the group has committed.
    /// Returns false, having done nothing, unless it is the first in the queue.
    pub fn publish(
        &self,
        id: LeadershipId,
        number: u64,
        applied: Applied,
        storage: &Storage,
        catalog: &Catalog,
    ) -> Result<bool> {
        let mut queue = self.queue.lock();
        let is_next = queue.id == Some(id) && queue.published == number && number < queue.proposed;
        let Some(Queued { write, outcome }) = queue.commits.pop_front_if(|_| is_next) else {
            return Ok(false);
        };
        queue.published += 1;
        let Some(QueuedWrite { mut batch, commit, slot, table_changes }) = write else {
            drop(queue);
            outcome.settle(Ok(()));
            return Ok(true);
        };
        batch.mark_applied(applied);
        catalog.set_marked(&table_changes, true);
        // The group's log has it on disk, and would apply it again after a crash.
        let appended =
            storage.append(&mut batch, Durability::Deferred, MappedWrite::Forbidden, |_| ());
        drop(queue);
        let published = appended.and_then(|sequence| {
            assert_eq!(sequence, commit, "invariant 1");
            storage.wait_published(commit, Durability::Deferred, || self.withdraw(slot))
        });
        if published.is_err() {
            self.withdraw(slot);
            self.close();
        }
        let unknown = |_| outcome_unknown("this member could not store what its group committed");
        outcome.settle(published.clone().map_err(unknown));
        published.map(|()| true)
    }
}

/// A commit as the other members are sent it. What it does to a table that is not in the catalog is
/// left out, as the log would ignore it.
fn with_first_ids(batch: &Batch, catalog: &Catalog) -> Vec<u8> {
    let (mut sent, mut created) = (Batch::default(), HashMap::default());
    sent.reserve(batch.payload().len());
    if storage::is_internal(batch.payload()) {
        sent.mark_internal();
    }
    let mut last = None::<(TableId, Option<TableId>)>;
    let translated = storage::for_each_operation(batch.payload(), |id, operation| {
        use ListChange::{Clear, Create, CreateIndex, CreateSequences};
        if let Operation::Change(Create(_) | CreateIndex { .. } | CreateSequences) = operation {
            created.insert(id, id);
        }
        let first_id_of = |id| created.get(&id).copied().or_else(|| catalog.first_id_of(id));
        let known = last.filter(|(last, _)| *last == id).unwrap_or_else(|| (id, first_id_of(id)));
        let (_, Some(table)) = *last.insert(known) else { return Ok(()) };
        match operation {
            Operation::Write { key, value } => sent.push(table, key, value),
            Operation::Change(CreateIndex { of, name, is_unique }) => {
                let of = first_id_of(of).unwrap_or(of);
                sent.change(table, CreateIndex { of, name, is_unique });
            }
            Operation::Change(Clear(new)) => {
                created.insert(new, table);
                sent.change(table, Clear(table));
            }
            Operation::Change(change) => sent.change(table, change),
        }
        Ok(())
    });
    translated.expect("this member has just encoded it");
    sent.into_payload()
}
