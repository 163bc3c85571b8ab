//! A group that a test starts, stops and inspects.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use futures_lite::future::block_on;
use pentimento::testing::SimFileSystem;
use pentimento::{Bytes, Db, DbBuilder, Result, Table};
use pentimento_replication::{Replica, ReplicaBuilder};

use crate::basics::{PATIENCE, eventually};
use crate::network::Network;

pub const DIR: &str = "/db";
pub const ELECTION_TIMEOUT: Duration = Duration::from_millis(60);

/// Every row of every table.
pub type Contents = BTreeMap<String, Vec<(Bytes, Bytes)>>;

#[derive(Clone)]
pub struct Setup {
    pub db: DbBuilder,
    pub replica: fn(ReplicaBuilder) -> ReplicaBuilder,
    pub seed: u64,
}

/// The lead changes only when the test says so, however slow the machine is.
pub fn directed(builder: ReplicaBuilder) -> ReplicaBuilder {
    builder.manual_elections().majority_timeout(PATIENCE / 2)
}

impl Default for Setup {
    fn default() -> Self {
        Self { db: Db::builder(), replica: directed, seed: 0 }
    }
}

impl Setup {
    /// A member that misses 16 KiB of commits needs a snapshot.
    pub fn short_log() -> Self {
        Self { replica: |it| directed(it).max_log_bytes(16 << 10), ..Self::default() }
    }
}

pub struct Group {
    pub network: Network,
    pub secret: String,
    setup: Setup,
    disks: Mutex<BTreeMap<u64, SimFileSystem>>,
    running: Mutex<BTreeMap<u64, Arc<Replica>>>,
}

impl Group {
    /// Members 1 to 3, of which 1 leads.
    pub fn of_three() -> Self {
        Self::founded(3, Setup::default())
    }

    pub fn founded(size: u64, setup: Setup) -> Self {
        let group = Self::new(setup);
        (1..=size).for_each(|id| drop(group.start(id)));
        group.found();
        group
    }

    /// One with no members yet.
    pub fn new(setup: Setup) -> Self {
        static GROUPS: AtomicU64 = AtomicU64::new(0);
        let secret = format!("{} {}", std::process::id(), GROUPS.fetch_add(1, Relaxed));
        let (network, disks, running) = Default::default();
        Self { network, secret, setup, disks, running }
    }

    /// Makes a group of the members that are running.
    pub fn found(&self) {
        self.found_with(self.ids());
    }

    pub fn found_with(&self, ids: Vec<u64>) {
        let (first, members) = (self.member(1), ids.into_iter().map(|id| (id, address_of(id))));
        let founding = Background::run(move || block_on(first.initialize(members)));
        // The founder stands only once by itself, and on a busy machine the votes may come too late.
        eventually("it has a group", || {
            founding.0.is_finished() || !self.member(1).status().members().is_empty()
        });
        self.campaign(&[1], || founding.0.is_finished());
        founding.result().unwrap();
    }

    pub fn disk(&self, id: u64) -> SimFileSystem {
        let new = || SimFileSystem::new(self.setup.seed ^ id << 56);
        self.disks.lock().unwrap().entry(id).or_insert_with(new).clone()
    }

    pub fn replace_disk(&self, id: u64, disk: SimFileSystem) {
        self.disks.lock().unwrap().insert(id, disk);
    }

    /// The settings of a member's database, with its disk.
    pub fn db_builder(&self, id: u64) -> DbBuilder {
        self.setup.db.clone().file_system(self.disk(id).shared())
    }

    pub fn builder(&self, id: u64) -> ReplicaBuilder {
        let builder = Replica::builder(id, DIR).listen("127.0.0.1:0").secret(&self.secret);
        let builder = builder.db(self.db_builder(id)).links(self.network.links());
        (self.setup.replica)(builder.election_timeout(ELECTION_TIMEOUT))
    }

    pub fn start_with(&self, id: u64, builder: ReplicaBuilder) -> Result<Arc<Replica>> {
        let replica = Arc::new(block_on(builder.start())?);
        self.network.plug(id, replica.address());
        self.running.lock().unwrap().insert(id, Arc::clone(&replica));
        Ok(replica)
    }

    pub fn start(&self, id: u64) -> Arc<Replica> {
        self.start_with(id, self.builder(id)).unwrap()
    }

    /// Stops a member at once, and leaves it the disk that `how` makes of its own.
    pub fn crash(&self, id: u64, how: fn(&SimFileSystem) -> SimFileSystem) {
        self.network.unplug(id);
        self.replace_disk(id, how(&self.disk(id)));
        let stopped = self.running.lock().unwrap().remove(&id);
        drop(stopped);
    }

    pub fn shut_down(&self, id: u64) {
        let replica = self.running.lock().unwrap().remove(&id).unwrap();
        block_on(replica.shutdown()).unwrap();
        self.network.unplug(id);
    }

    /// Of the members that are running.
    pub fn ids(&self) -> Vec<u64> {
        self.running.lock().unwrap().keys().copied().collect()
    }

    pub fn try_member(&self, id: u64) -> Option<Arc<Replica>> {
        self.running.lock().unwrap().get(&id).cloned()
    }

    pub fn member(&self, id: u64) -> Arc<Replica> {
        self.try_member(id).expect("it is running")
    }

    pub fn db(&self, id: u64) -> Db {
        self.member(id).db().clone()
    }

    /// A member's handle to a table, once it has caught up.
    pub fn table(&self, id: u64, name: &str) -> Table {
        self.catch_up(id);
        self.db(id).table(name).unwrap()
    }

    pub fn catch_up(&self, id: u64) {
        block_on(self.member(id).read_barrier()).unwrap();
    }

    pub fn leads(&self, id: u64) -> bool {
        self.try_member(id).is_some_and(|member| member.leader() == Some(id))
    }

    /// Has members stand for election in turn until `has_won`. The last leader must be out of reach.
    pub fn campaign(&self, candidates: &[u64], has_won: impl Fn() -> bool) {
        let (mut stood, mut turns) = (Instant::now(), candidates.iter().cycle());
        eventually("it is elected", || {
            if stood.elapsed() > ELECTION_TIMEOUT {
                block_on(self.member(*turns.next().unwrap()).stand_for_election()).unwrap();
                stood = Instant::now();
            }
            has_won()
        });
    }

    pub fn elect(&self, id: u64) {
        self.elect_any(&[id]);
    }

    pub fn elect_any(&self, candidates: &[u64]) -> u64 {
        let winner = || candidates.iter().copied().find(|&id| self.leads(id));
        self.campaign(candidates, || winner().is_some());
        winner().unwrap()
    }

    /// Cuts the leader off, and has another elected behind its back.
    pub fn depose(&self, leader: u64, successor: u64) {
        // After this the leader logs nothing by itself, which the successor could lack.
        self.db(leader).begin().unwrap().commit().unwrap();
        self.catch_up(successor);
        self.network.isolate(leader);
        self.elect(successor);
    }

    /// As [`depose`](Self::depose), and then lets the old leader find out.
    pub fn move_lead(&self, leader: u64, successor: u64) {
        self.depose(leader, successor);
        self.network.heal();
        eventually("it has heard", || self.member(leader).leader() == Some(successor));
    }

    /// Commits until the leader's log no longer has the entry that a member would need next.
    pub fn outrun(&self, leader: u64, id: u64) {
        let (member, filler) = (self.member(leader), self.db(leader).table("filler").unwrap());
        let lag = || member.status().members().iter().find(|it| it.id() == id).unwrap().lag();
        let (start, value) = (member.status().applied(), [0; 4 << 10]);
        (0..8).for_each(|_| filler.put("", value).unwrap());
        assert!(lag() >= Some(member.status().applied() - start), "it must be cut off");
        eventually("the log is trimmed", || member.status().log_bytes() <= 16 << 10);
        assert!(member.db().drop_table("filler").unwrap());
    }

    /// Waits until every running member has caught up, and checks that they hold the same.
    pub fn assert_equal(&self) -> Contents {
        let mut all = self.ids().into_iter().map(|id| {
            self.catch_up(id);
            (id, contents(&self.db(id)))
        });
        let (first, expected) = all.next().unwrap();
        all.for_each(|(id, found)| {
            assert!(found == expected, "{id}: {found:?}\n{first}: {expected:?}")
        });
        expected
    }
}

/// What the membership says of a member. The network knows where it really listens.
pub fn address_of(id: u64) -> String {
    format!("127.0.0.1:{id}")
}

pub fn contents(db: &Db) -> Contents {
    let rows =
        |name: &str| db.open_table(name).unwrap().unwrap().iter().collect::<Result<_>>().unwrap();
    db.table_names().unwrap().into_iter().map(|name| (name.clone(), rows(&name))).collect()
}

/// Work on another thread, which a test can tell from a hang.
pub struct Background<T>(JoinHandle<T>);

impl<T: Send + 'static> Background<T> {
    pub fn run(work: impl FnOnce() -> T + Send + 'static) -> Self {
        Self(thread::spawn(work))
    }

    #[track_caller]
    pub fn result(self) -> T {
        eventually("a call returns", || self.0.is_finished());
        self.0.join().unwrap()
    }
}
