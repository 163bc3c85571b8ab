//! End-to-end tests: each runs the built command.

mod bad_input;
mod changes;
mod compact;
mod dump_and_load;
#[cfg(target_os = "linux")]
mod process;
mod rescue;
mod rows;
mod schema;
mod support;
mod typed_tables;
