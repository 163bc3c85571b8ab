//! Clients that each commit one row after another, and what they measure.

use std::time::{Duration, Instant};

use anyhow::Result;

const KEYS: u64 = 100_000;
const VALUE_BYTES: usize = 100;
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(3);

/// A key of 8 bytes, and its value.
pub type Row = [u8; 8 + VALUE_BYTES];

pub trait Client: Send + 'static {
    /// Returns once a majority has the row on disk.
    fn put(&mut self, row: &Row) -> impl Future<Output = Result<()>> + Send;
}

/// Commits a second, and the median and 99th percentile of their times in milliseconds.
pub type Figures = [f64; 3];

async fn keep_putting(mut client: impl Client, seed: u64, from: Instant) -> Result<Vec<Duration>> {
    let (mut rng, mut times, mut row) = (fastrand::Rng::with_seed(seed), Vec::new(), [0; _]);
    while Instant::now() < from + MEASURED {
        rng.fill(&mut row);
        row[..8].copy_from_slice(&rng.u64(..KEYS).to_be_bytes());
        let start = Instant::now();
        client.put(&row).await?;
        times.extend((start >= from).then(|| start.elapsed()));
    }
    Ok(times)
}

pub async fn run(clients: Vec<impl Client>) -> Result<Figures> {
    let from = Instant::now() + WARM_UP;
    let tasks = (0..).zip(clients).map(|(seed, client)| keep_putting(client, seed, from));
    let times = tokio::task::JoinSet::from_iter(tasks).join_all().await;
    let mut times = times.into_iter().collect::<Result<Vec<_>>>()?.concat();
    anyhow::ensure!(!times.is_empty(), "nothing was committed");
    times.sort();
    let millis = |percent: usize| times[times.len() * percent / 100].as_secs_f64() * 1e3;
    Ok([times.len() as f64 / MEASURED.as_secs_f64(), millis(50), millis(99)])
}

pub fn runtime() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}
