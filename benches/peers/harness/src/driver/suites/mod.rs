//! The suites: which rows each runs, for how long, and the target of each row.

mod asynchronous;
mod everyday;
mod growth;
mod headline;
mod levels;
mod life_cycle;
mod storage;
mod variations;

use crate::data::Data;
use crate::data::rows::Rows;
use crate::driver::compare::{Metric, PENTIMENTO, RatioRow, Series};
use crate::driver::options::{Schedule, Suite};
use crate::driver::session::Session;
use crate::protocol::{EngineKind, Mode, Setup};

const ONE_AND_TWO: &[usize] = &[1, 2];

/// Every peer, with fjall's single writer, the cheaper of its two for short transactions.
const PEERS: &[EngineKind] = &[
    EngineKind::Lmdb,
    EngineKind::Libmdbx,
    EngineKind::Surrealmx,
    EngineKind::Canopydb,
    EngineKind::Redb,
    EngineKind::Fjall,
    EngineKind::Surrealkv,
    EngineKind::Mace,
    EngineKind::Rocksdb,
];

/// Runs and prints the chosen suites. Returns the main suite's rows, for the chart.
pub(crate) fn run(session: &Session) -> Vec<RatioRow> {
    let mut charted = Vec::new();
    for suite in &session.options.suites {
        let result = match suite {
            Suite::Main => headline::run(session).map(|rows| charted = rows),
            Suite::Everyday => everyday::run(session),
            Suite::LifeCycle => life_cycle::run(session),
            Suite::Threads => variations::threads(session),
            Suite::Shapes => variations::shapes(session),
            Suite::Tails => variations::tails(session),
            Suite::Large => variations::large(session),
            Suite::Tpcc => variations::tpcc(session),
            Suite::Levels => levels::run(session),
            Suite::Storage => storage::run(session),
            Suite::Growth => growth::run(session),
            Suite::Async => asynchronous::run(session),
        };
        if let Err(error) = result {
            session.fail(&format!("the {suite:?} suite"), &error);
        }
    }
    charted
}

/// The set-up that most rows use: Pentimento's defaults, on a table of `--keys` standard rows.
fn standard(session: &Session, mode: Mode) -> Setup {
    Setup::new(mode, Data::Rows(Rows::standard(session.options.keys)))
}

/// A slice on disk is long enough to take in the checkpoints that it causes.
fn schedule(session: &Session, mode: Mode) -> Schedule {
    session.options.schedule(5, if mode == Mode::Memory { 150 } else { 600 })
}

/// Pentimento's rate over the best peer's.
fn over_best_peer(series: &Series, target: Option<f64>) -> RatioRow {
    RatioRow { target, ..series.over_best_peer(PENTIMENTO, Metric::RATE) }
}
