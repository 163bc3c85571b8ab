//! Opens the databases and tables that the arguments name.

use std::path::{self, Path, PathBuf};

use pentimento::{Db, DbBuilder, Table};

use crate::args::Settings;
use crate::escape::quoted;
use crate::failure::{Failure, Result, Status};
use crate::spelling::Spelling;
use crate::typed;

/// What the program itself, its buffers and its open transaction take.
const OWN_MEMORY_BYTES: usize = 8 << 20;

/// The command's budget is for the whole process, so the library gets less.
pub fn builder(settings: Settings) -> DbBuilder {
    let budget = settings.memory_budget_bytes;
    // The allocator holds on to freed checkpoint buffers, whose size follows the budget.
    let reserved = OWN_MEMORY_BYTES + budget / 5;
    Db::builder().memory_budget(budget - reserved.min(budget / 2))
}

/// Opens a database that must exist, so that no file is created or changed.
pub fn read_only(settings: Settings, dir: &Path) -> Result<Db> {
    Ok(builder(settings).read_only().open(dir)?)
}

/// Opens a database with no lock, so that a writer may have it now or later.
pub fn live(settings: Settings, dir: &Path) -> Result<Db> {
    Ok(builder(settings).live_reader().open(dir)?)
}

/// As [`read_only`], but if a writer has the database, this reads it as it is at this moment.
pub fn beside_any_writer(settings: Settings, dir: &Path) -> Result<Db> {
    read_only(settings, dir).or_else(|failure| match failure.status {
        Status::Held => live(settings, dir),
        _ => Err(failure),
    })
}

pub fn existing_table(db: &Db, name: &str) -> Result<Table> {
    db.open_table(name)?.ok_or_else(|| {
        let message = format!("there is no table {}; `pentimento tables` lists them", quoted(name));
        Failure::new(Status::Absent, message)
    })
}

pub fn no_such_key(table: &Table, spelling: &Spelling, key: &[u8]) -> Failure {
    let name = table.name();
    let mut message = format!("table {} has no key {}", quoted(name), spelling.show_key(key));
    if !typed::is_tuple(key) && typed::is_typed(table) {
        message += &format!("; {}: {}", typed::explain(name), typed::KEY_ADVICE);
    }
    Failure::new(Status::Absent, message)
}

/// The directory itself if it exists, or else the one that it would be created under.
pub fn nearest_directory(dir: &Path) -> Option<PathBuf> {
    path::absolute(dir).ok()?.ancestors().find(|ancestor| ancestor.is_dir()).map(Path::to_owned)
}
