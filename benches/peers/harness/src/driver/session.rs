//! The state that all the suites of one run share.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::compare::{Contender, RatioRow};
use super::options::Options;
use super::report;
use crate::growth::Scenario;
use crate::protocol::{EngineKind, Setup};

/// What a build of the benchmark contains.
pub struct Build {
    /// The text of its `Cargo.lock`, for the engines' versions.
    pub lock_file: &'static str,
    /// The peers that need a feature which it lacks.
    pub missing_peers: Vec<EngineKind>,
    pub growth: Vec<Scenario>,
}

/// One run of the command.
pub(crate) struct Session {
    pub options: Options,
    pub build: Build,
    pub scratch: TempDir,
    started: Instant,
    /// The rows of the table of versions and settings.
    pub settings: RefCell<BTreeSet<[String; 4]>>,
    /// This build's rates over those of the build that `--baseline` names.
    pub over_baseline: RefCell<Vec<RatioRow>>,
    /// For the suites that time long steps: each step's name, the baseline, and the same ratio.
    pub steps_over_baseline: RefCell<Vec<(String, String, Vec<f64>)>>,
    pub failures: RefCell<Vec<String>>,
}

impl Session {
    pub(crate) fn new(options: Options, build: Build) -> Result<Self> {
        let parent = options.dir.clone().unwrap_or_else(env::temp_dir);
        let scratch = TempDir::with_prefix_in("peers-", &parent)
            .with_context(|| format!("cannot make a directory in {}", parent.display()))?;
        let (settings, over_baseline, steps_over_baseline, failures) = Default::default();
        let started = Instant::now();
        Ok(Self {
            options,
            build,
            scratch,
            started,
            settings,
            over_baseline,
            steps_over_baseline,
            failures,
        })
    }

    pub(crate) fn progress(&self, message: impl AsRef<str>) {
        eprintln!("[{:>4} s] {}", self.started.elapsed().as_secs(), message.as_ref());
    }

    /// Records a failure, so that the other engines and suites can go on.
    pub(crate) fn fail(&self, label: &str, error: &anyhow::Error) {
        let failure = format!("{label}: {error:#}");
        self.progress(format!("FAILED {failure}"));
        self.failures.borrow_mut().push(failure);
    }

    /// Records how long a step took this build, and then each baseline.
    pub(crate) fn compare_step(&self, step: &str, times: impl IntoIterator<Item = Duration>) {
        let (mut rows, mut times) = (self.steps_over_baseline.borrow_mut(), times.into_iter());
        let ours = times.next().unwrap_or_default();
        for (program, time) in self.options.baseline.iter().zip(times) {
            let (baseline, ratio) = (program.display().to_string(), time.div_duration_f64(ours));
            match rows.iter_mut().find(|row| row.0 == step && row.1 == baseline) {
                Some((.., rounds)) => rounds.push(ratio),
                None => rows.push((step.into(), baseline, vec![ratio])),
            }
        }
    }

    /// An empty directory that is removed when dropped.
    pub(crate) fn new_dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.scratch)?)
    }

    /// Writes out what loading left in the page cache, which would otherwise happen in a slice.
    pub(crate) fn sync_disk(&self) -> Result<()> {
        Ok(rustix::fs::syncfs(fs::File::open(&self.scratch)?)?)
    }

    /// Pentimento and its peers, all set up alike. The peers are those that the command line
    /// names, or else the suite's `usual` ones.
    pub(crate) fn contenders(&self, usual: &[EngineKind], setup: Setup) -> Vec<Contender> {
        let named = &self.options.engines;
        let mut engines = if named.is_empty() { usual.to_vec() } else { named.clone() };
        engines.retain(|&peer| match peer {
            EngineKind::Pentimento => false,
            _ => !self.build.missing_peers.contains(&peer) || !named.is_empty(),
        });
        engines.insert(0, EngineKind::Pentimento);
        engines.iter().map(|&engine| Contender::new(engine, Setup { engine, ..setup })).collect()
    }

    pub(crate) fn note_settings(&self, setup: &Setup, settings: String) {
        let version = report::version(self.build.lock_file, setup.engine);
        let row = [setup.engine.to_string(), version, setup.mode.to_string(), settings];
        self.settings.borrow_mut().insert(row);
    }
}
