//! Model checks of the whole engine, through its own API. Under loom, index nodes hold four
//! entries, and freed memory keeps a canary that reports any later or racing use.

pentimento_base::require_loom!();

#[cfg(loom)]
mod calls;
#[cfg(loom)]
mod memory;
#[cfg(loom)]
mod rig;
#[cfg(loom)]
mod scans;
#[cfg(loom)]
mod serializable;
#[cfg(loom)]
mod snapshots;
#[cfg(loom)]
mod tables;
#[cfg(loom)]
mod tasks;
