//! The commands that show what a database holds. They open it read-only.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::ops::{Bound, ControlFlow};
use std::path::Path;

use bytesize::ByteSize;
use indicatif::ProgressBar;
use pentimento::Scan;
use serde_json::json;

use crate::args::{self, Settings};
use crate::encoding::Encoding;
use crate::failure::{Failure, Result};
use crate::output::{self, Output};
use crate::{escape, open, progress};

pub fn stats(settings: Settings, dir: &Path) -> Result<()> {
    let db = open::read_only(settings, dir)?;
    // The other counts of `Stats` describe this process, not the database.
    let (tables, stats) = (db.table_names()?.len(), db.stats());
    let (files, data, log) = (stats.data_files(), stats.data_bytes(), stats.log_bytes());
    let text = format!(
        "tables      {tables}\ndata files  {files}\ndata        {}\nlog         {}",
        ByteSize(data),
        ByteSize(log)
    );
    let json = json!({"tables": tables, "data_files": files, "data_bytes": data, "log_bytes": log});
    output::report(settings, text, json)
}

pub fn tables(settings: Settings, dir: &Path, count: bool) -> Result<()> {
    let db = open::read_only(settings, dir)?;
    let (tx, mut output) = (db.begin()?, Output::new());
    for name in db.table_names()? {
        let mut rows = None;
        if count {
            let (table, bar) =
                (open::existing_table(&db, &name)?, progress::rows("counting", None));
            rows = Some(Walk::all(&bar).run(tx.iter(&table), |_, _| Ok(()))?);
        }
        output.line(|out| match rows {
            Some(rows) if settings.json => {
                escape::write_json(out, &json!({"table": name, "rows": rows}))
            }
            None if settings.json => escape::write_json(out, &json!({"table": name})),
            _ => {
                escape::write_text(out, name.as_bytes())?;
                rows.map_or(Ok(()), |rows| write!(out, "\t{rows}"))
            }
        })?;
    }
    output.finish()
}

pub fn get(settings: Settings, row: &args::Row) -> Result<()> {
    let (key, encoding) = (row.key()?, row.table.value_encoding);
    let db = open::read_only(settings, &row.table.dir)?;
    let table = open::existing_table(&db, &row.table.name)?;
    let value =
        db.begin()?.get(&table, &key)?.ok_or_else(|| open::no_such_key(&db, &table, &key))?;
    let mut output = Output::new();
    if settings.json {
        output.dump_row(table.name(), &key, &value)?;
    } else if encoding == Encoding::Text && !io::stdout().is_terminal() {
        output.write(|out| out.write_all(&value))?;
    } else {
        output.line(|out| encoding.write(out, &value))?;
    }
    output.finish()
}

pub fn scan(settings: Settings, scan: &args::Scan) -> Result<()> {
    let args::Table { dir, name, key_encoding, value_encoding } = &scan.table;
    let decode = |what, key: &Option<OsString>| {
        key.as_ref().map(|key| key_encoding.decode(what, key.as_encoded_bytes())).transpose()
    };
    let prefix = decode("--prefix", &scan.prefix)?;
    let from = decode("--from", &scan.from)?.map_or(Bound::Unbounded, Bound::Included);
    let to = decode("--to", &scan.to)?.map_or(Bound::Unbounded, Bound::Excluded);

    let db = open::read_only(settings, dir)?;
    let (table, tx) = (open::existing_table(&db, name)?, db.begin()?);
    let rows = match prefix {
        Some(prefix) => tx.prefix(&table, prefix),
        None => tx.range(&table, (from, to)),
    };
    let (mut output, bar) = (Output::new(), bar_beside_rows("scanning"));
    let walk = Walk { reverse: scan.reverse, limit: scan.limit.unwrap_or(u64::MAX), bar: &bar };
    walk.run(rows, |key, value| {
        if settings.json {
            return output.dump_row(name, key, value);
        }
        output.line(|out| {
            key_encoding.write(out, key)?;
            out.write_all(b"\t")?;
            value_encoding.write(out, value)
        })
    })?;
    output.finish()
}

pub fn dump(settings: Settings, dir: &Path) -> Result<()> {
    let db = open::read_only(settings, dir)?;
    let (tx, mut output, bar) = (db.begin()?, Output::new(), bar_beside_rows("dumping"));
    let dumped = db.table_names()?.iter().try_for_each(|name| {
        let rows = tx.iter(&open::existing_table(&db, name)?);
        match Walk::all(&bar).run(rows, |key, value| output.dump_row(name, key, value))? {
            // An empty table gets a line of its own, so that a load creates it.
            0 => output.line(|out| escape::write_json(out, &json!({"table": name}))),
            _ => Ok(()),
        }
    });
    dumped
        .and_then(|()| output.finish())
        .map_err(|failure| failure.leaving("the dump is not whole"))
}

/// Rows on the terminal show progress by themselves, and a bar would garble them.
fn bar_beside_rows(doing: &'static str) -> ProgressBar {
    if io::stdout().is_terminal() { ProgressBar::hidden() } else { progress::rows(doing, None) }
}

/// A pass over a scan's rows.
struct Walk<'a> {
    reverse: bool,
    limit: u64,
    bar: &'a ProgressBar,
}

impl<'a> Walk<'a> {
    /// Moving the bar reads the clock, which costs as much as a row.
    const ROWS_PER_STEP: u64 = 1024;

    fn all(bar: &'a ProgressBar) -> Self {
        Self { reverse: false, limit: u64::MAX, bar }
    }

    /// Returns how many rows `each` was given.
    fn run(self, scan: Scan<'_>, mut each: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<u64> {
        if self.limit == 0 {
            return Ok(0);
        }
        let (mut rows, mut failure) = (0, None::<Failure>);
        let step = |key: &[u8], value: &[u8]| {
            failure = each(key, value).err();
            rows += 1;
            if rows % Self::ROWS_PER_STEP == 0 {
                self.bar.inc(Self::ROWS_PER_STEP);
            }
            match failure.is_some() || rows == self.limit {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        };
        if self.reverse { scan.visit_rev(step) } else { scan.visit(step) }?;
        failure.map_or(Ok(rows), Err)
    }
}
