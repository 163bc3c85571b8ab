//! The driver process: reads the command line, runs the suites and prints the report.

mod chart;
mod child;
mod compare;
mod group;
mod options;
mod report;
mod session;
mod suites;

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use self::compare::Spread;
use self::options::Options;
pub use self::session::Build;
use self::session::Session;

/// The driver's `main`. A wrong result or a failed engine fails it; a missed target does not.
pub fn main(build: Build) -> Result<ExitCode> {
    let session = Session::new(Options::parse(), build)?;
    remove_on_interrupt(session.scratch.path())?;
    report::print_heading(&session.options);
    let headline = suites::run(&session);
    let over_baseline = session.over_baseline.take();
    report::print_ratios("This build over the baseline", "baseline", "k/s", &over_baseline);
    let steps = session.steps_over_baseline.take().into_iter().map(|(step, baseline, rounds)| {
        let Spread { least, median, most } = Spread::of(rounds);
        [step, baseline, format!("{median:.2}"), format!("{least:.2} to {most:.2}")]
    });
    let heads = ["step", "baseline", "ratio", "range"];
    report::print_table("This build's speed over the baseline's", heads, steps.collect());
    let heads = ["engine", "version", "mode", "settings"];
    report::print_table("Versions and settings", heads, Vec::from_iter(session.settings.take()));
    if let Some(path) = &session.options.chart {
        fs::write(path, chart::draw(&headline)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    session.progress("done");
    let failures = session.failures.take();
    let rows = failures.iter().map(|why| [why.clone()]);
    report::print_table("Failures", ["failure"], rows.collect());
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
