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
    let time = clock_gettime(ClockId::ProcessCPUTime);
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
