//! The everyday suite: what people write before they have read about the fast way.

use anyhow::Result;

use super::{over_best_peer, schedule, standard};
use crate::data::Data;
use crate::driver::group;
use crate::driver::report::print_ratios;
use crate::driver::session::Session;
use crate::protocol::{EngineKind, Mode, Setup, Style, Workload};

const THREADS: &[usize] = &[1, 2, 8];

/// The peers whose plain gets and scans are serializable.
const PEERS: &[EngineKind] = &[
    EngineKind::Lmdb,
    EngineKind::Libmdbx,
    EngineKind::Surrealmx,
    EngineKind::Canopydb,
    EngineKind::Redb,
    EngineKind::Fjall,
];

pub(super) fn run(session: &Session) -> Result<()> {
    use Workload::{Batch1000, CounterPlain, Iter100, IterRandom, Queue, ScanPut};
    let setup = Setup { style: Style::Everyday, ..standard(session, Mode::Buffered) };
    let groups = [
        (setup.data, &[Iter100, IterRandom, ScanPut, CounterPlain, Batch1000][..]),
        (Data::Queue, &[Queue]),
    ];
    let mut ratios = Vec::new();
    for (data, workloads) in groups {
        let contenders = session.contenders(PEERS, Setup { data, ..setup });
        let rows: Vec<_> = workloads.iter().map(|&workload| (workload, THREADS)).collect();
        for series in group::run(session, contenders, &rows, schedule(session, setup.mode))?.series
        {
            let target = match series.workload {
                Iter100 => 1.1,
                Batch1000 => 1.5,
                _ => 1.0,
            };
            ratios.push(over_best_peer(&series, Some(target)));
        }
    }
    print_ratios("Everyday workloads", "best peer", "k/s", &ratios);
    Ok(())
}
