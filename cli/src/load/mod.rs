//! `load`: checks a whole dump, and only then commits it, in batches.
//!
//! ```text
//! input --lines--> UTF-8 lines --entry--> checked entries --spool--> disk --commit--> database
//! ```
//!
//! The input is read once, and the rows committed are the spooled ones. So a pipe works as a file
//! does, and nothing that happens to the file later can bring in a row that was not checked.

mod commit;
mod definitions;
mod entry;
mod lines;
mod long_line;
mod signals;
mod spool;
mod typed_tables;
mod utf16;

use std::fs::Metadata;
use std::io::{self, IsTerminal};
use std::path::Path;

use indicatif::ProgressBar;
use serde_json::json;

use self::definitions::Definitions;
use self::entry::Definition;
use self::lines::Lines;
use self::signals::Signals;
use self::spool::{Spool, SpoolWriter};
use self::typed_tables::TypedTables;
use crate::args::{Load, Settings};
use crate::failure::{Failure, Result};
use crate::input::Input;
use crate::output::{self, count};
use crate::progress;

const NOTHING_LOADED: &str = "nothing was loaded";

pub fn run(settings: Settings, load: &Load) -> Result<()> {
    let signals = Signals::catch()?;
    // A bar would garble what is being typed.
    let is_typed = load.file == Path::new("-") && io::stdin().is_terminal();
    let size = load.file.metadata().ok().filter(Metadata::is_file).map(|metadata| metadata.len());
    let bar = if is_typed { ProgressBar::hidden() } else { progress::bytes("checking", size) };
    let (moved_load, moved_bar) = (load.clone(), bar.clone());
    let checked = signals.race(move || check(settings, moved_load, &moved_bar));
    bar.finish_and_clear();
    let (spool, definitions) = checked.map_err(|failure| failure.leaving(NOTHING_LOADED))?;

    let commit::Loaded { rows, tables } =
        commit::run(settings, &load.dir, spool, &definitions, &signals)?;
    let text = format!("loaded {} into {}", count(rows, "row"), count(tables, "table"));
    output::report(settings, text, json!({"rows": rows, "tables": tables}))
}

fn check(settings: Settings, load: Load, bar: &ProgressBar) -> Result<(Spool, Definitions)> {
    let input = Input::open(&load.file)?;
    let mut spool = SpoolWriter::create(&load.dir, load.spool_dir)?;
    let mut typed_tables = TypedTables::new(settings, load.dir.clone());
    let mut definitions = Definitions::default();
    unchanged_during(&input, || {
        let mut lines = Lines::new(bar.wrap_read(&input)).map_err(|e| input.unreadable(e))?;
        for number in 1.. {
            let place = |failure: Failure| failure.at(format!("{}, line {number}", input.name));
            if let Some(entry) = lines.next().map_err(place)? {
                typed_tables.check(&entry).map_err(place)?;
                if !matches!(entry.definition, Some(Definition::Sequence { .. })) {
                    spool.push(number, &entry)?;
                }
                definitions.add(entry).map_err(place)?;
            }
            if lines.is_exhausted() {
                break;
            }
        }
        Ok(())
    })?;
    let mut spool = spool.finish()?;
    definitions.check(settings, &load.dir, &mut spool).map_err(|it| it.at(&input.name))?;
    Ok((spool, definitions))
}

/// Fails if a regular file is written to meanwhile: what `read` saw may be cut short, or a mixture.
fn unchanged_during(input: &Input, read: impl FnOnce() -> Result<()>) -> Result<()> {
    let version = || {
        let metadata = input.file.as_ref()?.metadata().ok().filter(Metadata::is_file)?;
        Some((metadata.len(), metadata.modified().ok()))
    };
    let before = version();
    let outcome = read();
    if version() != before {
        let message = format!("{} changed while it was read; load it once it is whole", input.name);
        return Err(Failure::invalid(message));
    }
    outcome
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_that_grows_while_it_is_read_is_refused() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let input = Input::open(file.path()).unwrap();
        unchanged_during(&input, || Ok(())).unwrap();
        let grown = unchanged_during(&input, || {
            file.write_all(b"\n").unwrap();
            Ok(())
        });
        assert!(grown.unwrap_err().message.contains("changed while it was read"));
    }
}
