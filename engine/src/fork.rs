//! Tells a forked child from the process that opened a database.
//!
//! A child has a copy of the database's memory, with whatever locks other threads held, and none of
//! those threads. It shares the files with its parent. So it may touch neither.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering};

use pentimento_base::error;
use pentimento_base::{Error, ErrorKind};

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// A process, among its ancestors and descendants. Unlike a process id, it takes one load to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u64);

impl Process {
    /// This process. From now on, its children are told from it.
    pub fn current() -> Self {
        #[cfg(unix)]
        {
            extern "C" fn in_child() {
                FORKS.fetch_add(1, Ordering::Relaxed);
            }
            static REGISTERED: std::sync::Once = std::sync::Once::new();
            REGISTERED.call_once(|| {
                // SAFETY: the handler only changes an atomic, which is allowed in a forked child.
                // The call fails only for lack of memory, and children then go unnoticed.
                unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
            });
        }
        Self(FORKS.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub fn is_current(self) -> bool {
        !cfg!(unix) || FORKS.load(Ordering::Relaxed) == self.0
    }
}

#[cold]
pub(crate) fn in_child() -> Error {
    let message = "the database belongs to the process that opened it, and this one was forked from \
                   that; open databases after forking";
    error::new(ErrorKind::IllegalState, message)
}
