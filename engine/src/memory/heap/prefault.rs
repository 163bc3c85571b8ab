//! The thread that takes a growing heap's page faults ahead of the writers.
//!
//! The first touch of a huge page clears all of it, and on a virtual machine it can wait for the
//! host for milliseconds. The thread ends soon after the heap has stopped growing.
//!
//! # Invariants
//!
//! 1. A chunk is on none of the pool's lists while it is being faulted in.
//! 2. The thread takes itself out of the pool under the same lock as it last looks for work. In a
//!    forked child it stays there, so the child's writers take their own faults.

use std::thread;
use std::time::{Duration, Instant};

use super::lock;
use super::pool::{POOL, Pool};
use super::system::CHUNK_BYTES;

const IDLE_TIME: Duration = Duration::from_millis(100);
const SMALLEST_PAGE_BYTES: usize = 4096;

/// Wakes or starts the thread, if the pool has work for it. It was measured only on Linux.
pub(super) fn start_if_wanted(pool: &mut Pool) {
    match &pool.prefaulter {
        _ if !(cfg!(target_os = "linux") && pool.wants_prefaulting) => {}
        Some(prefaulter) => prefaulter.unpark(),
        None => {
            let spawned = thread::Builder::new().name("pentimento-prefault".into()).spawn(run);
            pool.prefaulter = spawned.ok().map(|handle| handle.thread().clone());
            // With no thread, the next attempt waits for the next chunk.
            pool.wants_prefaulting = pool.prefaulter.is_some();
        }
    }
}

fn run() {
    let mut last_worked = Instant::now();
    loop {
        let mut pool = lock(&POOL);
        let Some(chunk) = pool.take_to_prefault() else {
            if last_worked.elapsed() >= IDLE_TIME {
                pool.prefaulter = None;
                return;
            }
            drop(pool);
            thread::park_timeout(IDLE_TIME);
            continue;
        };
        drop(pool);
        let pages = (0..CHUNK_BYTES).step_by(SMALLEST_PAGE_BYTES);
        // SAFETY: by invariant 1 the chunk is this thread's alone, until it is given back.
        unsafe {
            pages.for_each(|offset| chunk.add(offset).write_volatile(0));
            lock(&POOL).give_prefaulted(chunk);
        }
        last_worked = Instant::now();
    }
}
