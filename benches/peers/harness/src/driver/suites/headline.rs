//! The main suite: reads and writes in each mode, and resident memory.

use anyhow::Result;

use super::{ONE_AND_TWO, PEERS, over_best_peer, schedule, standard};
use crate::driver::compare::{RatioRow, Series};
use crate::driver::group;
use crate::driver::report::{Bound, FigureRow, print_figures, print_ratios};
use crate::driver::session::Session;
use crate::protocol::{Mode, Workload};

const MAX_RESIDENT_BYTES_PER_KEY: f64 = 240.0;

/// Each row's mode, workload, numbers of threads, and the target for each of those.
const ROWS: &[(Mode, Workload, &[usize], [f64; 2])] = &[
    (Mode::Memory, Workload::Read, ONE_AND_TWO, [2.7; 2]),
    (Mode::Memory, Workload::Read10, ONE_AND_TWO, [4.0; 2]),
    (Mode::Memory, Workload::Scan100, ONE_AND_TWO, [1.6; 2]),
    (Mode::Memory, Workload::Update, ONE_AND_TWO, [5.0; 2]),
    (Mode::Memory, Workload::YcsbB, ONE_AND_TWO, [4.0; 2]),
    (Mode::Memory, Workload::YcsbA, ONE_AND_TWO, [5.0; 2]),
    (Mode::Memory, Workload::Transfer, ONE_AND_TWO, [10.0; 2]),
    (Mode::Memory, Workload::TransferHot, ONE_AND_TWO, [8.0; 2]),
    (Mode::Memory, Workload::Insert, ONE_AND_TWO, [3.0; 2]),
    (Mode::Buffered, Workload::Update, ONE_AND_TWO, [2.0; 2]),
    (Mode::Buffered, Workload::YcsbA, ONE_AND_TWO, [3.0; 2]),
    (Mode::Buffered, Workload::Transfer, ONE_AND_TWO, [3.0; 2]),
    (Mode::Sync, Workload::Update, &[1, 16], [1.1, 2.0]),
];

fn target(series: &Series) -> Option<f64> {
    let row = ROWS.iter().find(|row| (row.0, row.1) == (series.mode, series.workload));
    let (_, _, threads, targets) = row?;
    Some(targets[threads.iter().position(|&count| count == series.threads)?])
}

pub(super) fn run(session: &Session) -> Result<Vec<RatioRow>> {
    let (mut ratios, mut sizes) = (Vec::new(), Vec::new());
    for mode in [Mode::Memory, Mode::Buffered, Mode::Sync] {
        let rows = ROWS.iter().filter(|row| row.0 == mode);
        let rows: Vec<_> = rows.map(|&(_, workload, threads, _)| (workload, threads)).collect();
        let contenders = session.contenders(PEERS, standard(session, mode));
        let results = group::run(session, contenders, &rows, schedule(session, mode))?;
        ratios.extend(results.series.iter().map(|series| over_best_peer(series, target(series))));

        for (contender, loaded) in results.loaded {
            let bound = match (mode, contender.is_peer()) {
                (Mode::Memory, false) => Bound::AtMost(MAX_RESIDENT_BYTES_PER_KEY),
                (Mode::Memory, true) | (Mode::Buffered, false) => Bound::None,
                _ => continue,
            };
            let bytes = loaded.resident_bytes as f64 / session.options.keys as f64;
            let what = format!("{}, {mode}", contender.name);
            sizes.push(FigureRow::new(&what, bytes, "bytes", bound));
        }
    }
    print_ratios("Commits a second", "best peer", "k/s", &ratios);
    print_figures("Resident memory for each key, after loading", &sizes);
    Ok(ratios)
}
