//! The log and the file systems, through their public API.

mod commit;
mod crashes;
mod damage;
mod file_systems;
mod support;
