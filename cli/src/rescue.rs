//! The commands that check and copy a database's files. None changes the database itself.

use std::path::Path;

use pentimento::repair::{Damage, TornTail};
use pentimento::tools::{self, Progress, RestorePoint};
use serde_json::{Value, json};

use crate::args::{Restore, Settings};
use crate::failure::{Failure, Result, Status};
use crate::{open, output, progress};

pub fn verify(settings: Settings, dir: &Path) -> Result<()> {
    let found = with_bar("verifying", |progress| tools::verify(dir, progress))?;
    let is_sound = found.damage().is_empty();
    let json = json!({"ok": is_sound, "damage": list(found.damage())});
    output::report(settings, &found, with_torn_tail(json, found.torn_tail()))?;
    if !is_sound {
        return Err(Failure::new(Status::Damaged, format!("the database at {dir:?} is damaged")));
    }
    Ok(())
}

pub fn backup(settings: Settings, dir: &Path, dest: &Path, is_incremental: bool) -> Result<()> {
    // A backup that runs on a schedule must not keep the service from restarting.
    let open = if is_incremental { open::live } else { open::beside_any_writer };
    let db = open(settings, dir)?;
    check_outside(dir, dest)?;
    if is_incremental {
        let position = with_bar("copying", |it| tools::backup_incremental(&db, dest, it))?;
        let json = json!({"backup": dest.to_string_lossy(), "position": position.to_string()});
        return output::report(settings, format_args!("backed up to {dest:?} at {position}"), json);
    }
    with_bar("copying", |progress| tools::backup(&db, dest, progress))?;
    let json = json!({"backup": dest.to_string_lossy()});
    output::report(settings, format_args!("backed up to {dest:?}"), json)
}

pub fn restore(settings: Settings, Restore { backup, dest, to, to_time }: &Restore) -> Result<()> {
    check_outside(backup, dest)?;
    let point = to.map(RestorePoint::Position).or(to_time.map(RestorePoint::Time));
    let point = point.unwrap_or(RestorePoint::Latest);
    let position = with_bar("restoring", |it| tools::restore(backup, dest, point, it))?;
    let mut json = json!({"restored": dest.to_string_lossy(), "position": position.to_string()});
    let mut text = format!("restored to {dest:?} at {position}");
    if to_time.is_some_and(|time| tools::backup_ends_before(backup, time)) {
        json["backup_ends_earlier"] = true.into();
        text += "\nthe backup ends before that time, so any commits since its last run are missing";
    }
    output::report(settings, text, json)
}

pub fn salvage(settings: Settings, dir: &Path, dest: &Path) -> Result<()> {
    check_outside(dir, dest)?;
    let done = with_bar("salvaging", |progress| tools::salvage(dir, dest, progress))?;
    let tables = done.tables().map(|(table, rows)| json!({"table": table, "rows": rows}));
    let json = json!({
        "tables": Value::from_iter(tables),
        "damage": list(done.damage()),
        "losses": Value::from_iter(done.losses().iter().map(ToString::to_string)),
        "may_hold_stale_rows": done.may_hold_stale_rows(),
    });
    output::report(settings, &done, with_torn_tail(json, done.torn_tail()))
}

/// A copy inside its source would change the source, and be lost with it.
fn check_outside(dir: &Path, dest: &Path) -> Result<()> {
    let nearest = open::nearest_directory(dest).and_then(|nearest| nearest.canonicalize().ok());
    if nearest.zip(dir.canonicalize().ok()).is_some_and(|(dest, dir)| dest.starts_with(dir)) {
        let message = format!("{dest:?} lies within {dir:?}; copy into a new directory elsewhere");
        return Err(Failure::invalid(message));
    }
    Ok(())
}

fn with_bar<T>(doing: &'static str, work: impl FnOnce(&Progress) -> T) -> T {
    let done = Progress::default();
    progress::polling(doing, || done.done_bytes(), || done.total_bytes(), || work(&done))
}

fn list(damage: &[Damage]) -> Value {
    let entry = |it: &Damage| json!({"path": it.path().to_string_lossy(), "error": it.to_string()});
    damage.iter().map(entry).collect()
}

fn with_torn_tail(mut report: Value, tail: Option<&TornTail>) -> Value {
    if let Some(tail) = tail {
        let (path, bytes) = (tail.path().to_string_lossy(), tail.bytes());
        report["torn_tail"] =
            json!({"path": path, "bytes": bytes, "whole_commits": tail.whole_commits()});
    }
    report
}
