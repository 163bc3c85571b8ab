//! The benchmark's engine-independent half.
//!
//! ```text
//! driver process                        one child process per engine
//! suites -> group -- JSON ---------->   server -> workloads -> engine::Engine
//!        -> report
//! ```
//!
//! A child loads its data once and then runs timed slices on request. It is stopped between
//! slices, so that only the engine being timed has the machine.

pub mod data;
pub mod driver;
pub mod engine;
pub mod growth;
pub mod process;
pub mod protocol;
pub mod server;
pub mod turns;
mod workloads;
