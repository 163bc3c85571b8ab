//! What Pentimento promises of crashes, disk faults, damage and eviction, tested through its API.
//!
//! Random tests print their seed. Set `PENTIMENTO_SEED` to repeat a run, or to try another.

#[path = "../common/any_api.rs"]
#[doc(hidden)]
pub mod any_api;
mod background;
mod backup;
#[path = "../common/basics.rs"]
mod basics;
mod checkpoints;
mod damage;
mod deferred;
#[cfg(unix)]
mod directory;
mod eviction;
mod fixture;
#[cfg(unix)]
mod fork;
mod full_disk;
mod indexes;
mod kill;
mod lifecycle;
mod log;
#[cfg(target_os = "linux")]
mod mapped_log;
#[path = "../common/mirror.rs"]
#[doc(hidden)]
pub mod mirror;
mod read_only;
mod recovery;
mod rescue;
mod space;
mod stress;
mod support;
mod sweeps;
mod tables;
mod workload;
