//! The benchmark's engine-independent half.
//!
//! ```text
//! driver process                        one child process per engine
//! suites -> driver::group -- JSON -->   server -> workloads -> engine::Engine
//!        -> driver::report
//! ```
//!
//! A child loads its data once and then runs timed slices on request. It is stopped between
//! slices, so that only the engine being timed has the machine.

pub mod driver;
pub mod engine;
pub mod process;
pub mod protocol;
pub mod server;
mod suites;
pub mod workloads;
