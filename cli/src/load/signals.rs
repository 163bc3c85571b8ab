//! Turns Ctrl-C and SIGTERM into a failure, so that a load can stop in good order.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::failure::{Failure, Result, Status};

/// Holds the number of the last signal caught, or zero.
pub struct Signals(Arc<AtomicUsize>);

impl Signals {
    pub fn catch() -> Result<Self> {
        let caught = Arc::default();
        let failed = |cause| Failure::io("catch signals", cause);
        for signal in [SIGINT, SIGTERM] {
            flag::register_usize(signal, Arc::clone(&caught), signal as usize).map_err(failed)?;
        }
        // Passing `ulimit -f` then fails the write, instead of killing the process.
        #[cfg(unix)]
        flag::register(signal_hook::consts::SIGXFSZ, Arc::default()).map_err(failed)?;
        Ok(Self(caught))
    }

    pub fn check(&self) -> Result<()> {
        match self.0.load(Ordering::SeqCst) as i32 {
            0 => Ok(()),
            SIGINT => Err(Failure::new(Status::Interrupted, "interrupted")),
            _ => Err(Failure::new(Status::Terminated, "interrupted")),
        }
    }

    /// Runs `work` on another thread, and abandons it at a signal, even if it is blocked on a pipe.
    pub fn race<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        thread::Builder::new()
            .spawn(move || drop(sender.send(work())))
            .map_err(|cause| Failure::io("start a thread", cause))?;
        loop {
            let received = receiver.recv_timeout(Duration::from_millis(50));
            // Ctrl-C kills a pipe's writer too, and a cut input must not pass for success.
            self.check()?;
            match received {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    panic!("the thread that reads input panicked")
                }
            }
        }
    }
}
