//! What this process uses of the machine. Linux only.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};

/// Resident memory now, mapped files included.
pub fn resident_bytes() -> Result<u64> {
    status_bytes("VmRSS:")
}

/// The most that [`resident_bytes`] has been.
pub fn peak_resident_bytes() -> Result<u64> {
    status_bytes("VmHWM:")
}

/// Makes [`peak_resident_bytes`] start again from [`resident_bytes`].
pub fn reset_peak() -> Result<()> {
    fs::write("/proc/self/clear_refs", "5").context("cannot reset the peak of resident memory")
}

fn status_bytes(field: &str) -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(kib.with_context(|| format!("/proc/self/status has no {field}"))?.trim().parse::<u64>()?
        << 10)
}

/// Processor time used by all threads so far.
pub fn cpu_time() -> Duration {
    read_clock(ClockId::ProcessCPUTime)
}

fn read_clock(clock: ClockId) -> Duration {
    let time = clock_gettime(clock);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Returns once the process has used under 2% of a core for `quiet`, or after a minute.
pub fn wait_until_idle(quiet: Duration) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while Instant::now() < deadline {
        let before = cpu_time();
        thread::sleep(quiet);
        if cpu_time() - before < quiet / 50 {
            return;
        }
    }
}

/// Waits until no other thread of the process is running or waiting for the disk, for at most a
/// minute. Returns the processor time that they used meanwhile.
pub fn finish_background_work() -> Result<Duration> {
    const QUIET: Duration = Duration::from_millis(15);
    let of_others = || cpu_time().saturating_sub(read_clock(ClockId::ThreadCPUTime));
    let (before, deadline) = (of_others(), Instant::now() + Duration::from_secs(60));
    loop {
        let earlier = of_others();
        thread::sleep(QUIET);
        let is_quiet = of_others().saturating_sub(earlier) < QUIET / 20 && busy_threads()? <= 1;
        if is_quiet || Instant::now() > deadline {
            return Ok(of_others().saturating_sub(before));
        }
    }
}

/// How many threads are running or waiting for the disk, this one included.
fn busy_threads() -> Result<usize> {
    let is_busy = |stat: String| {
        stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(['R', 'D']))
    };
    let threads = fs::read_dir("/proc/self/task")?.flatten();
    Ok(threads.filter(|it| fs::read_to_string(it.path().join("stat")).is_ok_and(is_busy)).count())
}

/// The disk space taken by everything under `path`. Files may vanish meanwhile.
pub fn disk_bytes(path: &Path) -> io::Result<u64> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        other => other?,
    };
    let mut bytes = metadata.blocks() * 512;
    if metadata.is_dir() {
        for entry in fs::read_dir(path)? {
            bytes += disk_bytes(&entry?.path())?;
        }
    }
    Ok(bytes)
}

/// How many threads can run at once.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}
