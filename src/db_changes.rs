//! Following a database's commits: positions, the change stream, incremental backups, and refreshing.

use std::path::Path;

use pentimento_storage::Progress;

use crate::{Changes, Db, Position, Result, Transaction};

impl Db {
    /// The position of the newest commit, which may not be on disk yet. Work on indexes and sequences
    /// does not move it. A live reader gives that of its last [`refresh`](Self::refresh).
    #[doc = example!(fruit)]
    /// let before = db.position();
    /// fruit.put("plum", "blue")?;
    /// assert_ne!(db.position(), before);
    #[doc = example!(end)]
    #[must_use]
    pub fn position(&self) -> Position {
        self.manager.database.position()
    }

    /// A read-only snapshot and its position, once that is on disk. Copy the rows from the one, and
    /// follow the changes after the other: no commit is missed or seen twice.
    ///
    /// The list of tables is no part of a snapshot. If tables may be created, renamed or dropped
    /// meanwhile, call [`table_names`](Self::table_names) and open them both before and after.
    #[doc = example!(retaining)]
    /// let (snapshot, position) = db.snapshot_with_position()?;
    /// fruit.put("plum", "blue")?;
    /// assert_eq!(snapshot.len(&fruit)?, 0);
    /// let commit = db.changes_after(position)?.next_timeout(Duration::MAX)?.unwrap();
    /// assert_eq!(commit.changes()[0].key(), b"plum");
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// Those of [`flush`](Self::flush).
    pub fn snapshot_with_position(&self) -> Result<(Transaction, Position)> {
        let (snapshot, position) = self.manager.database.snapshot_with_position(false)?;
        self.manager.database.sync().map(|()| (Transaction(snapshot), position))
    }

    /// The stream of the commits after `position`. Set [`retain_changes`](crate::DbBuilder::retain_changes)
    /// first, or they expire at the next checkpoint.
    #[doc = example!(retaining)]
    /// let saved = db.position().to_string();
    /// fruit.put("apple", "red")?;
    /// let mut changes = db.changes_after(saved.parse()?)?;
    /// assert_eq!(changes.next_timeout(Duration::MAX)?.unwrap().position(), db.position());
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `ChangesExpired` if the next commit is no longer kept. `InvalidArgument` if the database is in
    /// memory, or `position` is not of its history: it is another database's, or its commit was taken
    /// back by a crash or a restore.
    pub fn changes_after(&self, position: Position) -> Result<Changes> {
        let database = &self.manager.database;
        database.changes_after(position).map(|stream| Changes::new(database, stream))
    }

    /// Adds to the backup in `dir` every commit that returned before this call, and gives the backup's
    /// newest position. [`repair::restore`](crate::repair::restore) makes a database of it.
    ///
    /// The first run copies everything. A later one copies the commits since, so that the backup can
    /// be restored to any of them. If some have expired, it copies the data files that are new
    /// instead. A run that fails or is interrupted leaves the backup as it was, or as it should be.
    #[doc = example!(retaining)]
    /// # let (backup, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    /// db.backup_incremental(&backup)?;
    /// fruit.put("apple", "red")?;
    /// assert_eq!(db.backup_incremental(&backup)?, db.position());
    /// assert_eq!(repair::restore(&backup, &restored, None)?, db.position());
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if the database is in memory, or `dir` holds anything but a backup of this
    /// history. `AlreadyOpen` if another backup or restore is using it. `Io` or `Corruption` if a file
    /// cannot be copied.
    pub fn backup_incremental(&self, dir: impl AsRef<Path>) -> Result<Position> {
        self.manager.database.backup_incremental(dir.as_ref(), &Progress::default())
    }

    /// Lets a [live reader](crate::DbBuilder::live_reader) catch up with every commit that the writer
    /// has flushed, and perhaps later ones. Open snapshots stay as they are, and table handles stay
    /// good. In any other database this does nothing.
    #[doc = example!(retaining)]
    /// let reader = Db::builder().live_reader().open(&dir)?;
    /// fruit.put("apple", "red")?;
    /// assert_eq!(reader.table("fruit")?.len()?, 0);
    /// reader.refresh()?;
    /// assert_eq!(reader.table("fruit")?.len()?, 1);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `Io` or `Corruption`, naming the file. The reader then stays where it was.
    pub fn refresh(&self) -> Result<()> {
        self.manager.database.refresh()
    }
}
