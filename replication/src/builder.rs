//! Starting a member, and its settings.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pentimento::{DbBuilder, Result};

use crate::channel::Key;
use crate::errors;
use crate::leaving::{self, LogEnd};
use crate::local::Local;
use crate::replica::Replica;
use crate::settings::Settings;

impl Replica {
    /// Starts from the default settings, for the member with this `id`, whose database is in `dir`.
    #[doc = example!(dir)]
    /// let replica = Replica::builder(1, dir).listen("127.0.0.1:0").secret(secret).start().await?;
    /// assert_eq!(replica.leader(), None); // It is in no group yet.
    #[doc = example!(end)]
    pub fn builder(id: u64, dir: impl AsRef<Path>) -> ReplicaBuilder {
        let (address, key, db, settings) = Default::default();
        ReplicaBuilder { id, dir: dir.as_ref().into(), address, key, db, settings }
    }
}

/// The settings of a member. An address and a secret are required.
#[doc = example!(dir)]
/// let replica = Replica::builder(1, dir)
///     .listen("127.0.0.1:0")
///     .secret(secret)
///     .db(pentimento::Db::builder().memory_budget(256 << 20))
///     .election_timeout(std::time::Duration::from_secs(1))
///     .max_log_bytes(1 << 30)
///     .start()
///     .await?;
/// replica.shutdown().await?;
#[doc = example!(end)]
#[must_use]
pub struct ReplicaBuilder {
    id: u64,
    dir: PathBuf,
    address: Option<String>,
    key: Option<Key>,
    db: DbBuilder,
    pub(crate) settings: Settings,
}

impl ReplicaBuilder {
    /// Where it listens for the other members: a `SocketAddr` or `host:port`.
    pub fn listen(self, address: impl Display) -> Self {
        Self { address: Some(address.to_string()), ..self }
    }

    /// What every member of the group knows, and nobody else. It is never stored or sent.
    ///
    /// Use 32 random bytes. Whoever can see the traffic can try guesses at a password without limit.
    pub fn secret(self, secret: impl AsRef<[u8]>) -> Self {
        let secret = Some(secret.as_ref()).filter(|secret| !secret.is_empty());
        Self { key: secret.map(Key::of), ..self }
    }

    /// The settings of its database. The durability has no effect, as every commit waits for the disks
    /// of a majority, and a transaction holds at most 16 MiB.
    pub fn db(self, db: DbBuilder) -> Self {
        Self { db, ..self }
    }

    /// How soon a silent leader is replaced: after three to four times this. The default is 400 ms.
    ///
    /// Keep it well above the time of a round trip and a sync, and the same on all members.
    pub fn election_timeout(mut self, timeout: Duration) -> Self {
        self.settings.election_timeout = timeout;
        self
    }

    /// The size at which the older half of its Raft log is dropped. The default is 64 MiB.
    ///
    /// A member that is further behind than the leader's log reaches is sent the whole database.
    pub fn max_log_bytes(mut self, bytes: u64) -> Self {
        self.settings.max_log_bytes = bytes;
        self
    }

    /// Opens or creates the directory, and listens. A member that is in a group resumes its part there.
    /// Any other waits for [`Replica::initialize`], or for a leader to take it in.
    ///
    /// # Errors
    ///
    /// `InvalidArgument` without an address or a secret, or if the directory is another member's. `Io`
    /// if it cannot listen there. Otherwise those of [`Db::open`](pentimento::Db::open).
    pub async fn start(self) -> Result<Replica> {
        let Self { id, dir, address, key, db, settings } = self;
        let address =
            address.ok_or_else(|| errors::invalid("a member needs an address; call `listen`"))?;
        let key = key.ok_or_else(|| {
            errors::invalid(
                "a member never listens without a secret; call `secret` with 32 random bytes",
            )
        })?;
        settings.raft_config()?;
        Replica::start(address, move || Local::open(id, &dir, key, settings, db)).await
    }

    /// Takes a stopped member out of a group that has lost a majority of its disks for good, keeping
    /// every commit that it has on disk. It can then be started, and [found](Replica::initialize) a new group.
    ///
    /// This blocks, and needs no address or secret. Commits of unknown outcome may take effect. Never let
    /// the old group run on beside the new one.
    #[doc = example!(group)]
    /// drop((a, b, c));
    /// let end = Replica::builder(2, dir.join("2")).leave_group()?;
    /// println!("it had got to {end}");
    /// let survivor = start(2).await?;
    /// survivor.initialize([(2, survivor.address())]).await?;
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `AlreadyOpen` if the member is running, and otherwise as for [`start`](Self::start). After an error
    /// or a crash, call it again.
    pub fn leave_group(self) -> Result<LogEnd> {
        let Self { id, dir, db, settings, .. } = self;
        // A mistyped path must not become a member's directory.
        db.clone().read_only().open(&dir)?.close()?;
        let local = Arc::new(Local::open(id, &dir, Key::of(&[]), settings, db)?);
        leaving::leave(&local).and_then(|end| local.close().map(|()| end))
    }
}

impl fmt::Debug for ReplicaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplicaBuilder")
            .field("id", &self.id)
            .field("dir", &self.dir)
            .field("address", &self.address)
            .field("db", &self.db)
            .field("election_timeout", &self.settings.election_timeout)
            .field("max_log_bytes", &self.settings.max_log_bytes)
            .finish_non_exhaustive()
    }
}
