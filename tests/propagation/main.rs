//! Scopes, `Table`'s own verbs and `#[transactional]`, through the public API.

mod allocations;
mod attribute;
mod callbacks;
mod definitions;
mod drops;
mod failed_commits;
mod fixture;
mod panics;
mod pools;
mod retries;
mod spring;
mod suspension;
mod table_verbs;
mod threads;
