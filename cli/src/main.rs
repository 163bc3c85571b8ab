//! The `pentimento` command: inspects, edits, dumps, loads, follows, checks and rescues a database.
#![forbid(unsafe_code)]

mod args;
mod cbor_json;
mod changes;
mod compact;
mod encoding;
mod escape;
mod failure;
mod input;
mod limits;
mod load;
mod open;
mod output;
mod progress;
mod read;
mod rescue;
mod schema;
mod spelling;
mod tuple_json;
mod typed;
mod write;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use args::{Args, Command};
use failure::Result;

fn main() -> ExitCode {
    run(Args::parse()).map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}

fn run(Args { command, settings }: Args) -> Result<()> {
    match command {
        Command::Stats { dir } => read::stats(settings, &dir),
        Command::Tables { dir, count } => read::tables(settings, &dir, count),
        Command::Get(row) => read::get(settings, &row),
        Command::Scan(scan) => read::scan(settings, &scan),
        Command::Put(put) => write::put(settings, &put),
        Command::Delete(row) => write::delete(settings, &row),
        Command::Rename { dir, from, to } => write::rename(settings, &dir, &from, &to),
        Command::Drop { dir, table, index } => {
            write::drop(settings, &dir, &table, index.as_deref())
        }
        Command::Compact { dir, compression } => compact::run(settings, &dir, compression),
        Command::Verify { dir } => rescue::verify(settings, &dir),
        Command::Backup { dir, dest, incremental } => {
            rescue::backup(settings, &dir, &dest, incremental)
        }
        Command::Restore(restore) => rescue::restore(settings, &restore),
        Command::Changes { dir, after, follow } => changes::run(settings, &dir, after, follow),
        Command::Salvage { dir, dest } => rescue::salvage(settings, &dir, &dest),
        Command::Dump { dir } => read::dump(settings, &dir),
        Command::Load(load) => load::run(settings, &load),
        Command::Completions { shell } => completions(shell),
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics if it cannot write, so it writes to memory.
    let (mut script, mut output) = (Vec::new(), output::Output::new());
    clap_complete::generate(shell, &mut Args::command(), "pentimento", &mut script);
    output.write(|out| out.write_all(&script))?;
    output.finish()
}
