//! A mirror and a live reader, which follow a round while it runs.
//!
//! The round's last reads are checked against its history, and the mirror must end with what they saw.
//! On the way, each snapshot of the live reader must be a state that the mirror passes through.

use std::time::Duration;

use pentimento::testing::SimFileSystem;
use pentimento::{Changes, Db};

use crate::common::Store;
use crate::common::mirror::Mirror;

pub struct Followers<'a> {
    db: &'a Db,
    mirror: Mirror,
    changes: Changes,
    /// None if commits are being refused, as it may then see one of them for a moment.
    reader: Option<Db>,
}

impl<'a> Followers<'a> {
    pub fn of(store: &'a Store, fs: &SimFileSystem, is_short_of_space: bool) -> Option<Self> {
        let db = store.medium.retains_changes().then_some(&store.db)?;
        let open = || Db::builder().file_system(fs.shared()).live_reader().open("/db").unwrap();
        let mirror = Mirror::of(db).unwrap();
        let changes = db.changes_after(mirror.position).unwrap();
        Some(Self { db, mirror, changes, reader: (!is_short_of_space).then(open) })
    }

    pub fn until(&mut self, is_done: impl Fn() -> bool) {
        while !is_done() {
            if let Some(reader) = &self.reader {
                let seen = reader.refresh().and_then(|()| Mirror::of(reader)).unwrap();
                self.db.flush().and(self.mirror.follow(&mut self.changes, seen.position)).unwrap();
                assert_eq!(self.mirror, seen);
                std::thread::park_timeout(Duration::from_millis(5));
            } else if let Some(commit) =
                self.changes.next_timeout(Duration::from_millis(5)).unwrap()
            {
                self.mirror.apply(&commit);
            }
        }
    }

    pub fn finish(mut self) {
        let source = Mirror::of(self.db).unwrap();
        self.mirror.follow(&mut self.changes, source.position).unwrap();
        assert_eq!(self.mirror, source);
    }
}
