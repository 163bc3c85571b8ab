//! The commands that show what a database holds. They open it read-only.

use std::io::{self, IsTerminal, Write};
use std::ops::{Bound, ControlFlow};
use std::path::Path;

use bytesize::ByteSize;
use indicatif::ProgressBar;
use pentimento::{Scan, tools};
use serde_json::json;

use crate::args::{self, Settings};
use crate::encoding::Encoding;
use crate::failure::{Failure, Result};
use crate::output::{self, Output};
use crate::spelling::{Spelled, Spelling};
use crate::tuple_json::Shape;
use crate::{escape, open, progress};

pub fn stats(settings: Settings, dir: &Path) -> Result<()> {
    let db = open::beside_any_writer(settings, dir)?;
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
    let db = open::beside_any_writer(settings, dir)?;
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
    Spelling::check_arguments(&row.table, [("the key", Some(&row.key))])?;
    let db = open::beside_any_writer(settings, &row.table.dir)?;
    let table = open::existing_table(&db, &row.table.name)?;
    let spelling = Spelling::of(&row.table, Some(&table));
    let key = spelling.parse_key("the key", &row.key)?;
    let value = table.get(&key)?.ok_or_else(|| open::no_such_key(&table, &spelling, &key))?;
    let mut output = Output::new();
    match spelling.value(&key, &value)? {
        value if settings.json => output.json_row(table.name(), spelling.key(&key)?, value)?,
        Spelled::Bytes(value, Encoding::Text) if !io::stdout().is_terminal() => {
            output.write(|out| out.write_all(value))?;
        }
        value => output.line(|out| value.write(out))?,
    }
    output.finish()
}

pub fn scan(settings: Settings, scan: &args::Scan) -> Result<()> {
    let bounds = [("--prefix", &scan.prefix), ("--from", &scan.from), ("--to", &scan.to)];
    let bounds = bounds.map(|(what, key)| (what, key.as_ref()));
    Spelling::check_arguments(&scan.table, bounds)?;
    let db = open::beside_any_writer(settings, &scan.table.dir)?;
    let (table, tx) = (open::existing_table(&db, &scan.table.name)?, db.begin()?);
    let spelling = Spelling::of(&scan.table, Some(&table));
    let [prefix, from, to] =
        bounds.map(|(what, key)| key.map(|key| spelling.parse_bound(what, key)).transpose());
    let (from, to) = (
        from?.map_or(Bound::Unbounded, Bound::Included),
        to?.map_or(Bound::Unbounded, Bound::Excluded),
    );
    let rows = match prefix? {
        Some(prefix) => spelling.scan_prefix(&tx, &table, &prefix),
        None => tx.range(&table, (from, to)),
    };
    let (mut output, bar) = (Output::new(), bar_beside_rows("scanning"));
    let walk = Walk { reverse: scan.reverse, limit: scan.limit.unwrap_or(u64::MAX), bar: &bar };
    walk.run(rows, |key, value| {
        let (key, value) = (spelling.key(key)?, spelling.value(key, value)?);
        if settings.json {
            return output.json_row(table.name(), key, value);
        }
        output.line(|out| {
            key.write(out)?;
            out.write_all(b"\t")?;
            value.write(out)
        })
    })?;
    output.finish()
}

pub fn dump(settings: Settings, dir: &Path) -> Result<()> {
    let db = open::beside_any_writer(settings, dir)?;
    let (tx, mut output, bar) = (db.begin()?, Output::new(), bar_beside_rows("dumping"));
    let dumped = db.table_names()?.iter().try_for_each(|name| {
        let table = open::existing_table(&db, name)?;
        if let Some(shape) = tools::shape(&table) {
            let mut fields = vec![("table", &**name), ("key_shape", &shape.keys)];
            fields.extend(shape.has_raw_values.then_some(("value_shape", Shape::RAW)));
            output.dump_fields(&fields)?;
        }
        let rows =
            Walk::all(&bar).run(tx.iter(&table), |key, value| output.dump_row(name, key, value))?;
        // An empty table gets a line of its own, so that a load creates it.
        if rows == 0 {
            output.dump_fields(&[("table", name)])?;
        }
        tools::indexes(&table).iter().try_for_each(|index| {
            let field = if index.is_unique { "unique_index" } else { "index" };
            output.dump_fields(&[("table", name), (field, &index.name)])
        })
    });
    dumped
        .and_then(|()| {
            tools::sequences(&db)?.iter().try_for_each(|(name, next)| {
                output.dump_fields(&[("sequence", name), ("next", &next.to_string())])
            })
        })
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
