//! Groups whose members run in this process, on simulated disks, and talk over the loopback address
//! through links that a test can cut.

#[path = "../../../tests/common/basics.rs"]
mod basics;

mod harness;
mod network;

mod commits;
mod membership;
mod model;
mod simulation;
mod snapshots;
mod strangers;
mod sweeps;
mod traps;

// The engine's own history checker.
#[path = "../../../tests/history/anomaly.rs"]
#[allow(dead_code)]
mod anomaly;
#[path = "../../../tests/history/dependencies.rs"]
mod dependencies;
#[path = "../../../tests/history/graph.rs"]
mod graph;
#[path = "../../../tests/history/history.rs"]
#[allow(dead_code)]
mod history;
