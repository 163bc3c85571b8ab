//! What a row of the growth suite is. The rows themselves call Pentimento, so the binary has them.

use std::path::Path;

/// The unit of the rows that are times, which `--baseline` compares.
pub const MICROSECONDS: &str = "us";

/// One cost, which the suite measures at a size and at ten times that size.
#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    /// The smaller size at the usual `--keys`, and what it counts.
    pub size: (u64, &'static str),
    pub unit: &'static str,
    pub target: Target,
    /// Runs in a process of its own, and is given the size and an empty directory.
    pub measure: fn(u64, &Path) -> anyhow::Result<f64>,
}

/// What a scenario's two figures should keep to.
#[derive(Clone, Copy)]
pub enum Target {
    /// The figure is a cost for each unit of work, which should hardly depend on the size.
    Flat,
    /// Neither figure is above this.
    AtMost(f64),
}
