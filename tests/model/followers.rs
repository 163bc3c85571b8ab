//! Those who follow a database on disk: a mirror, a live reader and an incremental backup.

use pentimento::testing::{self, RestorePoint, SimFileSystem};
use pentimento::tools::Progress;
use pentimento::{Db, ErrorKind};

use crate::common::Medium;
use crate::common::mirror::{Contents, Mirror};

pub struct Followers {
    medium: Medium,
    mirror: Mirror,
    reader: Db,
    /// What the database held at each run of the backup.
    backed_up: Vec<Mirror>,
}

impl Followers {
    pub fn of(db: &Db, fs: &SimFileSystem, medium: Medium) -> Option<Self> {
        (medium != Medium::Memory).then(|| {
            let mirror = Mirror::of(db).unwrap();
            let reader = Db::builder().file_system(fs.shared()).live_reader().open("/db").unwrap();
            Self { medium, mirror, reader, backed_up: Vec::new() }
        })
    }

    /// Lets each catch up, which must bring it to what is `committed`.
    pub fn check(&mut self, db: &Db, committed: Contents) {
        let expected = Mirror { contents: committed, position: db.position() };
        match self.mirror.catch_up(db) {
            Err(error) if !self.medium.retains_changes() => {
                assert_eq!(error.kind(), ErrorKind::ChangesExpired);
                self.mirror = Mirror::of(db).unwrap();
            }
            followed => followed.unwrap(),
        }
        assert_eq!(db.backup_incremental("/backup").unwrap(), expected.position);
        self.reader.refresh().unwrap();
        assert_eq!(self.mirror, expected);
        assert_eq!(Mirror::of(&self.reader).unwrap(), expected);
        self.backed_up.push(expected);
    }

    /// Restores to a few of those states, the last among them.
    pub fn check_restores(&self, fs: &SimFileSystem) {
        for expected in self.backed_up.iter().rev().step_by(self.backed_up.len().div_ceil(3)) {
            let (fs, point) = (fs.copy().shared(), RestorePoint::Position(expected.position));
            let (backup, dest) = ("/backup".as_ref(), "/restored".as_ref());
            testing::restore(fs.clone(), backup, dest, point, &Progress::default()).unwrap();
            let restored = Db::builder().file_system(fs).read_only().open(dest).unwrap();
            assert_eq!(Mirror::of(&restored).unwrap(), *expected);
        }
    }
}
