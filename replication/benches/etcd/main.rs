//! Commits a second and their latency in a group of three, beside three etcd members on the same disk.
//!
//! Run it with `cargo bench --bench etcd`, with `etcd` and `etcdctl` on the `PATH`. The data goes under
//! `target/tmp`. Each round runs every system in turn, on a new group, and the figures are medians.

mod etcd;
mod load;
mod ours;
#[path = "../../examples/failover/process.rs"]
mod process;

use std::path::Path;

use anyhow::Result;
use load::Figures;

const ROUNDS: usize = 5;

type System = (&'static str, fn(&Path, usize) -> Result<Figures>);

const SYSTEMS: [System; 3] = [
    ("etcd, over gRPC", etcd::over_grpc),
    ("Pentimento, embedded", ours::embedded),
    ("Pentimento, over TCP", ours::over_tcp),
];

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
}

fn main() -> Result<()> {
    if process::is_member() {
        return process::run_member(ours::answer);
    }
    println!(
        "| Clients | System | Commits/s | Median, ms | 99th percentile, ms | Rate over etcd's |"
    );
    println!("|---:|---|---:|---:|---:|---:|");
    for clients in [1, 64] {
        let run = |(_, run): &System| {
            run(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?.path(), clients)
        };
        let round = |_| SYSTEMS.iter().map(run).collect();
        let rounds: Vec<Vec<Figures>> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        for (system, (name, _)) in SYSTEMS.iter().enumerate() {
            let median =
                |figure: usize| sorted(rounds.iter().map(|it| it[system][figure]))[ROUNDS / 2];
            let [rate, typical, tail] = [0, 1, 2].map(median);
            let ratios = sorted(rounds.iter().map(|it| it[system][0] / it[0][0]));
            let (least, ratio, most) = (ratios[0], ratios[ROUNDS / 2], ratios[ROUNDS - 1]);
            println!(
                "| {clients} | {name} | {rate:.0} | {typical:.2} | {tail:.2} | {ratio:.1} ({least:.1} to {most:.1}) |"
            );
        }
    }
    Ok(())
}
