//! The simulated directories: the entries in the cache, those on disk, and the changes between.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::inode::{Inode, SurvivalRate};

pub type SharedInode = Arc<Mutex<Inode>>;

#[derive(Clone, Debug)]
pub enum Node {
    Dir,
    File(SharedInode),
}

/// Entries of one directory that change together or not at all.
#[derive(Clone, Debug)]
struct Change {
    path: PathBuf,
    node: Option<Node>,
    renamed_from: Option<PathBuf>,
}

impl Change {
    fn apply(&self, entries: &mut BTreeMap<PathBuf, Node>) {
        if let Some(from) = &self.renamed_from {
            entries.remove(from);
        }
        match &self.node {
            Some(node) => entries.insert(self.path.clone(), node.clone()),
            None => entries.remove(&self.path),
        };
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tree {
    cache: BTreeMap<PathBuf, Node>,
    disk: BTreeMap<PathBuf, Node>,
    unsynced: Vec<Change>,
}

fn is_root(path: &Path) -> bool {
    path.file_name().is_none()
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn is_in(path: &Path, dir: &Path) -> bool {
    parent(path) == dir || (is_root(parent(path)) && is_root(dir))
}

impl Tree {
    fn node(&self, path: &Path) -> io::Result<&Node> {
        if is_root(path) {
            return Ok(&Node::Dir);
        }
        self.check_dir(parent(path))?;
        self.cache.get(path).ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub fn check_dir(&self, dir: &Path) -> io::Result<()> {
        match self.node(dir)? {
            Node::Dir => Ok(()),
            Node::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub fn file(&self, path: &Path) -> io::Result<SharedInode> {
        match self.node(path)? {
            Node::Dir => Err(ErrorKind::IsADirectory.into()),
            Node::File(inode) => Ok(inode.clone()),
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&PathBuf, &SharedInode)> {
        self.cache.iter().filter_map(|(path, node)| match node {
            Node::Dir => None,
            Node::File(inode) => Some((path, inode)),
        })
    }

    pub fn used_bytes(&self) -> usize {
        self.files().map(|(_, inode)| inode.lock().taken_bytes()).sum()
    }

    pub fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.check_dir(dir)?;
        let children = self.cache.keys().filter(|path| is_in(path, dir));
        Ok(children.filter_map(|path| Some(path.file_name()?.to_owned())).collect())
    }

    pub fn create(&mut self, path: &Path, node: Node) -> io::Result<()> {
        self.check_dir(parent(path))?;
        if self.node(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.change(path, Some(node), None);
        Ok(())
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let inode = self.file(from)?;
        if !is_in(to, parent(from)) {
            return Err(ErrorKind::CrossesDevices.into());
        }
        if self.check_dir(to).is_ok() {
            return Err(ErrorKind::IsADirectory.into());
        }
        self.change(to, Some(Node::File(inode)), Some(from));
        Ok(())
    }

    pub fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.file(path)?;
        self.change(path, None, None);
        Ok(())
    }

    pub fn sync(&mut self, dir: &Path) {
        for change in self.unsynced.extract_if(.., |change| is_in(&change.path, dir)) {
            change.apply(&mut self.disk);
        }
    }

    /// Sets or removes a file in the cache and on disk at once.
    pub fn overwrite(&mut self, path: &Path, bytes: Option<Vec<u8>>) {
        let node = bytes.map(|bytes| Node::File(Arc::new(Inode::durable(bytes).into())));
        let change = Change { path: path.to_owned(), node, renamed_from: None };
        change.apply(&mut self.cache);
        change.apply(&mut self.disk);
        // The change is recorded last, or syncing an earlier change to this name would undo it.
        self.unsynced.push(change);
    }

    /// A copy that shares no file with this one.
    pub fn copy(&self) -> Self {
        let mut copy = self.clone();
        let mut copies = HashMap::new();
        let changed = copy.unsynced.iter_mut().filter_map(|change| change.node.as_mut());
        for node in copy.cache.values_mut().chain(copy.disk.values_mut()).chain(changed) {
            if let Node::File(inode) = node {
                let fresh = || Arc::new(Mutex::new(inode.lock().clone()));
                *inode = copies.entry(Arc::as_ptr(inode)).or_insert_with(fresh).clone();
            }
        }
        copy
    }

    /// `survival` is asked for each unsynced change to an entry, and for each file's contents.
    pub fn after_power_cut(
        &self,
        rng: &mut Rng,
        survival: impl Fn(&Path, &mut Rng) -> SurvivalRate,
    ) -> Self {
        let mut entries = self.disk.clone();
        for change in &self.unsynced {
            if survival(&change.path, rng).holds(rng) {
                change.apply(&mut entries);
            }
        }
        let mut image = Self::default();
        // Parents sort first, so whatever was in a lost directory is lost with it.
        for (path, mut node) in entries {
            if image.check_dir(parent(&path)).is_ok() {
                if let Node::File(inode) = &mut node {
                    let survivor = inode.lock().after_power_cut(survival(&path, rng), rng);
                    *inode = Arc::new(survivor.into());
                }
                image.cache.insert(path, node);
            }
        }
        image.disk = image.cache.clone();
        image
    }

    fn change(&mut self, path: &Path, node: Option<Node>, renamed_from: Option<&Path>) {
        let renamed_from = renamed_from.map(Path::to_owned);
        let change = Change { path: path.to_owned(), node, renamed_from };
        change.apply(&mut self.cache);
        self.unsynced.push(change);
    }
}
