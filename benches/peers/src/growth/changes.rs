//! What the change stream costs the writers, whether its consumer keeps up, and how much an
//! incremental backup copies.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use peers_harness::growth::{Scenario, Target};
use peers_harness::process::{disk_bytes, wait_until_idle};
use pentimento::{Db, Table, repair};

use super::{MIB, Measure, buffered, in_batches, scatter, with_table};

const ROWS: (u64, &str) = (100_000, "rows");
/// A turn fills and checkpoints several segments, and a few turns outgrow the retention.
const TURN: Duration = Duration::from_secs(1);
const TURNS: usize = 9;
const RETAINED_BYTES: u64 = 256 * MIB;

pub const ALL: &[Scenario] = &[
    row("changes: retention and a consumer, on one writer", "% lost", 10.0, |rows, dir| {
        percent_lost(rows, dir, 1)
    }),
    row("changes: retention and a consumer, on two writers", "% lost", 10.0, |rows, dir| {
        percent_lost(rows, dir, 2)
    }),
    row("changes: the consumer's greatest lag behind two writers", "ms", 1000.0, |rows, dir| {
        let (db, table) = loaded(dir, rows, RETAINED_BYTES)?;
        Ok(followed(&db, || update(&table, rows, 2, 10 * TURN))?.1.as_secs_f64() * 1e3)
    }),
    row("changes: a backup after 1% of the rows, retained", "% copied", 5.0, |rows, dir| {
        percent_copied(rows, dir, RETAINED_BYTES)
    }),
    row("changes: a backup after 1% of the rows, not retained", "% copied", 5.0, |rows, dir| {
        percent_copied(rows, dir, 0)
    }),
];

const fn row(name: &'static str, unit: &'static str, most: f64, measure: Measure) -> Scenario {
    Scenario { name, size: ROWS, unit, target: Target::AtMost(most), measure }
}

/// The rows are those of `update`: 16 bytes of key, and 100 of value.
fn key(row: u64) -> [u8; 16] {
    u128::from(row).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835).to_be_bytes()
}

fn value(random: &mut fastrand::Rng) -> [u8; 100] {
    let mut value = [0; 100];
    random.fill(&mut value);
    value
}

fn loaded(dir: &Path, rows: u64, retained_bytes: u64) -> Result<(Db, Table)> {
    let (db, table) = with_table(buffered().retain_changes(retained_bytes).open(dir)?)?;
    let mut random = fastrand::Rng::with_seed(rows);
    in_batches(&db, 0..rows, |tx, row| tx.put(&table, key(row), value(&mut random)))?;
    db.compact()?;
    Ok((db, table))
}

/// Returns how many commits the threads made.
fn update(table: &Table, rows: u64, threads: u64, time: Duration) -> Result<u64> {
    let write = |seed| {
        let (mut random, started, mut commits) =
            (fastrand::Rng::with_seed(seed), Instant::now(), 0);
        while commits % 64 != 0 || started.elapsed() < time {
            table.put(key(random.u64(..rows)), value(&mut random))?;
            commits += 1;
        }
        Ok(commits)
    };
    thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| write(fastrand::u64(..)));
        let writers: Vec<_> = (0..threads).map(spawn).collect();
        writers.into_iter().map(|writer| writer.join().expect("it does not panic")).sum()
    })
}

/// Runs `write` beside a consumer, which must get each of its commits. Also gives the longest time
/// from a commit until the consumer had it.
fn followed(db: &Db, write: impl FnOnce() -> Result<u64>) -> Result<(u64, Duration)> {
    let (mut changes, is_over) = (db.changes_after(db.position())?, AtomicBool::new(false));
    let (mut commits, mut bytes, mut lag) = (0, 0, Duration::ZERO);
    let consume = || -> Result<()> {
        loop {
            let was_over = is_over.load(Relaxed);
            match changes.next_timeout(Duration::from_millis(100))? {
                Some(commit) => {
                    if commits % 64 == 0 {
                        lag = lag.max(
                            SystemTime::now().duration_since(commit.time()).unwrap_or_default(),
                        );
                    }
                    bytes += commit
                        .changes()
                        .iter()
                        .filter_map(|it| it.value())
                        .map(<[u8]>::len)
                        .sum::<usize>();
                    commits += 1;
                }
                None if was_over => return Ok(()),
                None => {}
            }
        }
    };
    let written = thread::scope(|scope| {
        let consumer = scope.spawn(consume);
        let written = write().and_then(|commits| Ok(db.flush().map(|()| commits)?));
        is_over.store(true, Relaxed);
        consumer.join().expect("it does not panic").and(written)
    })?;
    ensure!((commits, bytes as u64) == (written, 100 * written), "the stream missed commits");
    Ok((written, lag))
}

/// Two databases take turns, and each finishes its background work before the other starts.
fn percent_lost(rows: u64, dir: &Path, threads: u64) -> Result<f64> {
    let (plain, plain_table) = loaded(&dir.join("plain"), rows, 0)?;
    let (db, table) = loaded(&dir.join("retaining"), rows, RETAINED_BYTES)?;
    let turn = |is_followed| -> Result<u64> {
        let commits = match is_followed {
            true => followed(&db, || update(&table, rows, threads, TURN))?.0,
            false => update(&plain_table, rows, threads, TURN)?,
        };
        [&plain, &db][usize::from(is_followed)].checkpoint()?;
        wait_until_idle(Duration::from_millis(100));
        Ok(commits)
    };
    let mut ratios = Vec::new();
    for is_first in [true, false].into_iter().cycle().take(TURNS) {
        let ratio = turn(is_first)? as f64 / turn(!is_first)? as f64;
        ratios.push(if is_first { ratio } else { 1.0 / ratio });
    }
    ratios.sort_by(f64::total_cmp);
    Ok(100.0 * (1.0 - ratios[TURNS / 2]))
}

fn percent_copied(rows: u64, dir: &Path, retained_bytes: u64) -> Result<f64> {
    let ((db, table), backup) =
        (loaded(&dir.join("db"), rows, retained_bytes)?, dir.join("backup"));
    db.backup_incremental(&backup)?;
    let (full_bytes, mut random) = (disk_bytes(&backup)?, fastrand::Rng::with_seed(1));
    (0..rows / 100).try_for_each(|row| table.put(key(scatter(row, rows)), value(&mut random)))?;
    db.checkpoint()?;
    db.backup_incremental(&backup)?;
    repair::restore(&backup, dir.join("restored"), None)?;
    let restored = Db::open(dir.join("restored"))?.table("rows")?;
    let is_whole = restored.iter().map(Result::ok).eq(table.iter().map(Result::ok));
    ensure!(is_whole, "the restored rows differ");
    Ok(100.0 * (disk_bytes(&backup)? - full_bytes) as f64 / full_bytes as f64)
}
