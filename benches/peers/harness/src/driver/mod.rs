//! The driver process: reads the command line, runs the suites and prints the report.

mod chart;
pub(crate) mod child;
pub(crate) mod compare;
pub(crate) mod group;
pub(crate) mod options;
pub(crate) mod report;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Parser;
use tempfile::TempDir;

use self::options::Options;
use crate::protocol::{EngineKind, Setup};
use crate::suites;

/// What a build of the benchmark contains.
pub struct Build {
    /// The text of its `Cargo.lock`, for the engines' versions.
    pub lock_file: &'static str,
    pub has_rocksdb: bool,
}

/// One run of the command.
pub(crate) struct Session {
    pub options: Options,
    build: Build,
    scratch: TempDir,
    started: Instant,
    settings: RefCell<BTreeSet<[String; 4]>>,
    failures: RefCell<Vec<String>>,
}

/// The driver's `main`. A wrong result or a failed engine fails it; a missed target does not.
pub fn main(build: Build) -> Result<ExitCode> {
    let options = Options::parse();
    let parent = options.dir.clone().unwrap_or_else(env::temp_dir);
    let scratch = TempDir::with_prefix_in("peers-", &parent)
        .with_context(|| format!("cannot make a directory in {}", parent.display()))?;
    remove_on_interrupt(scratch.path())?;
    let (settings, failures) = Default::default();
    let session = Session { options, build, scratch, started: Instant::now(), settings, failures };

    report::print_heading(&session.options);
    let headline = suites::run(&session);
    report::print_settings(session.settings.take());
    if let Some(path) = &session.options.chart {
        fs::write(path, chart::draw(&headline)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    session.progress("done");
    let failures = session.failures.take();
    report::print_failures(&failures);
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn remove_on_interrupt(scratch: &Path) -> Result<()> {
    let scratch = scratch.to_owned();
    Ok(ctrlc::set_handler(move || {
        // A running child may add a file meanwhile. Children die when the driver exits.
        if !(0..10).any(|_| fs::remove_dir_all(&scratch).is_ok()) {
            eprintln!("could not remove {}", scratch.display());
        }
        std::process::exit(130);
    })?)
}

impl Session {
    pub(crate) fn progress(&self, message: impl AsRef<str>) {
        eprintln!("[{:>4} s] {}", self.started.elapsed().as_secs(), message.as_ref());
    }

    /// Records a failure, so that the other engines and suites can go on.
    pub(crate) fn fail(&self, who: &str, error: &anyhow::Error) {
        let failure = format!("{who}: {error:#}");
        self.progress(format!("FAILED {failure}"));
        self.failures.borrow_mut().push(failure);
    }

    /// An empty directory that is removed when dropped.
    pub(crate) fn new_dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.scratch)?)
    }

    /// Writes out what loading left in the page cache, which would otherwise happen in a slice.
    fn sync_disk(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(fs::File::open(&self.scratch)?)?)
    }

    /// The peers that the command line names, or else the suite's `usual` ones.
    pub(crate) fn peers(&self, usual: &[EngineKind]) -> Vec<EngineKind> {
        let named = &self.options.engines;
        let mut peers = if named.is_empty() { usual.to_vec() } else { named.clone() };
        peers.retain(|&peer| match peer {
            EngineKind::Pentimento => false,
            EngineKind::Rocksdb => self.build.has_rocksdb || !named.is_empty(),
            _ => true,
        });
        peers
    }

    fn note_settings(&self, setup: &Setup, settings: String) {
        let version = report::version(self.build.lock_file, setup.engine);
        let row = [setup.engine.to_string(), version, setup.mode.to_string(), settings];
        self.settings.borrow_mut().insert(row);
    }
}
