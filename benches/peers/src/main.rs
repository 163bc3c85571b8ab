//! Measures Pentimento beside its peers. See `README.md` in this package.

mod adapter;
mod asynchronous;
mod everyday;
mod growth;
mod service;
mod storage;

use std::process::ExitCode;

use peers_harness::driver::{self, Build};
use peers_harness::protocol::{CHILD_ARGUMENT, EngineKind, Role, Style};
use peers_harness::server;

fn main() -> anyhow::Result<ExitCode> {
    if std::env::args_os().nth(1).is_none_or(|argument| argument != CHILD_ARGUMENT) {
        let lock_file = include_str!("../Cargo.lock");
        let (missing_peers, growth) = (peers_adapters::missing_peers(), growth::scenarios());
        return driver::main(Build { lock_file, missing_peers, growth });
    }
    Ok(server::main(|role| match role {
        Role::Contender(setup, dir) if setup.engine == EngineKind::Pentimento => {
            match setup.style {
                Style::Tuned => server::serve::<adapter::Pentimento>(&setup, &dir),
                Style::Declarative => server::serve::<service::Service>(&setup, &dir),
                Style::Everyday => server::serve::<everyday::Everyday>(&setup, &dir),
            }
        }
        Role::Contender(setup, dir) => peers_adapters::serve_peer(&setup, &dir),
        Role::Storage(setup, dir) => storage::serve(&setup, &dir),
        Role::Growth { name, size, dir } => growth::serve(&name, size, &dir),
        Role::Async(setup, _, dir) if setup.engine == EngineKind::Pentimento => {
            asynchronous::serve(&setup, &dir)
        }
        Role::Async(setup, helpers, dir) => peers_adapters::serve_async_peer(&setup, helpers, &dir),
    }))
}
