//! The `changes` command: the change stream as JSON Lines, a line for each commit.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use pentimento::{Change, ChangeKind, Changes, Commit, Db, ErrorKind, Position, tools};

use crate::args::Settings;
use crate::encoding::Encoding;
use crate::escape::write_json;
use crate::failure::Result;
use crate::open;
use crate::output::{Buffer, Output, write_field};
use crate::spelling::Spelled;

/// How often it looks for the oldest commit, if a writer keeps removing that.
const MAX_ATTEMPTS: usize = 20;

pub fn run(settings: Settings, dir: &Path, after: Option<Position>, follow: bool) -> Result<()> {
    let db = open::live(settings, dir)?;
    let mut changes = after.map_or_else(|| from_oldest(&db), |after| db.changes_after(after))?;
    let (mut output, mut wait) = (Output::new(), Duration::ZERO);
    // A busy writer must not keep it from ending, so it stops at what was newest when it began.
    let end = Some(db.position()).filter(|_| !follow);
    let is_past_end =
        |commit: &Commit| end.is_some_and(|end| tools::is_later(commit.position(), end));
    loop {
        match changes.next_timeout(std::mem::take(&mut wait))? {
            Some(commit) if is_past_end(&commit) => break,
            Some(commit) => output.line(|out| write_commit(out, &commit))?,
            None if follow => {
                output.flush()?;
                wait = Duration::MAX;
            }
            None => break,
        }
    }
    output.finish()
}

fn from_oldest(db: &Db) -> pentimento::Result<Changes> {
    let mut attempts = 1..MAX_ATTEMPTS;
    loop {
        match db.changes_after(tools::oldest_position(db)?) {
            Err(it) if it.kind() == ErrorKind::ChangesExpired && attempts.next().is_some() => {}
            opened => return opened,
        }
    }
}

fn write_commit(out: &mut Buffer, commit: &Commit) -> io::Result<()> {
    let time = jiff::Timestamp::try_from(commit.time()).unwrap_or(jiff::Timestamp::MAX);
    write!(out, r#"{{"position":"{}","time":"{time:.6}","changes":["#, commit.position())?;
    for (place, change) in commit.changes().iter().enumerate() {
        out.write_all(if place == 0 { b"" } else { b"," })?;
        write_change(out, change)?;
    }
    out.write_all(b"]}")
}

fn write_change(out: &mut Buffer, change: &Change) -> io::Result<()> {
    let (kind, has_key) = match change.kind() {
        ChangeKind::Put => ("put", true),
        ChangeKind::Delete => ("delete", true),
        ChangeKind::CreateTable => ("create_table", false),
        ChangeKind::DropTable => ("drop_table", false),
        ChangeKind::ClearTable => ("clear_table", false),
        ChangeKind::RenameTable => ("rename_table", false),
        _ => ("other", false),
    };
    write!(out, r#"{{"kind":"{kind}","table":"#)?;
    write_json(out, change.table())?;
    if has_key {
        write_field(out, b",\"key", Spelled::Bytes(change.key(), Encoding::Text))?;
    }
    if let Some(value) = change.value() {
        write_field(out, b",\"value", Spelled::Bytes(value, Encoding::Text))?;
    }
    out.write_all(b"}")
}
