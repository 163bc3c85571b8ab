//! Reads the rows of a damaged data file, and works out which keys fell into the gaps.

use std::path::PathBuf;

use pentimento_base::{Result, TableId};

use super::Loss;
use crate::file::{LostRows, Piece, RawFile, Scanner};
use crate::table_list::ListedTables;
use crate::version::StoredRow;

/// A file with more gaps than this is reported as a whole.
const MAX_GAPS: usize = 100;

type Position = (TableId, Vec<u8>);

/// The gaps in one file.
pub struct Gaps {
    path: PathBuf,
    /// The file's tables, if its contents could be read.
    tables: Option<Vec<TableId>>,
    gaps: Vec<Gap>,
}

/// Damage between two rows that were read, or an end of the file.
struct Gap {
    before: Option<Position>,
    after: Option<Position>,
    lost: LostRows,
}

/// Calls `each` on every row that can be read, in order.
pub fn rescue(
    raw: &RawFile,
    mut each: impl FnMut(TableId, StoredRow<'_>) -> Result<()>,
) -> Result<Gaps> {
    let mut found = Gaps { path: raw.path.clone(), tables: None, gaps: Vec::new() };
    let mut last: Option<Position> = None;
    let mut scanner = Scanner::new(raw);
    for piece in &mut scanner {
        match piece {
            Piece::Sound { rows: None, .. } | Piece::Damaged { lost: LostRows::None, .. } => {}
            Piece::Damaged { lost, .. } => found.note_damage(&last, lost),
            Piece::Sound { rows: Some(rows), .. } => rows.try_for_each(|row| {
                let (table, key) = last.get_or_insert((rows.table, Vec::new()));
                *table = rows.table;
                row.key.clone_into(key);
                if let Some(gap) = found.gaps.last_mut().filter(|gap| gap.after.is_none()) {
                    gap.after.clone_from(&last);
                }
                each(rows.table, row)
            })?,
        }
    }
    if !scanner.reached_contents {
        found.note_damage(&last, LostRows::Unknown);
    }
    found.tables = raw.read_contents().ok().map(|all| all.iter().map(|it| it.table).collect());
    Ok(found)
}

impl Gaps {
    /// Begins a gap after the `last` row read, or widens the one that began there.
    fn note_damage(&mut self, last: &Option<Position>, lost: LostRows) {
        let has_room = self.gaps.len() <= MAX_GAPS;
        match self.gaps.last_mut().filter(|gap| gap.after.is_none()) {
            Some(gap) if gap.lost != lost => gap.lost = LostRows::Unknown,
            None if has_room => self.gaps.push(Gap { before: last.clone(), after: None, lost }),
            _ => {}
        }
    }

    /// One loss for each gap and each listed table that it may have held rows of.
    pub fn losses(self, table_list: &ListedTables) -> Vec<Loss> {
        let is_whole_file =
            |gap: &Gap| gap.before.is_none() && gap.after.is_none() && self.tables.is_none();
        if self.gaps.len() > MAX_GAPS || self.gaps.iter().any(is_whole_file) {
            return vec![Loss::File { path: self.path }];
        }
        let mut losses = Vec::new();
        for gap in &self.gaps {
            for (&table, listed) in
                table_list.tables.iter().filter(|(id, _)| self.touches(gap, **id))
            {
                let key = |side: &Option<Position>| {
                    side.as_ref().filter(|(of, _)| *of == table).map(|(_, key)| key.clone())
                };
                let (from, to) = (key(&gap.before), key(&gap.after));
                losses.push(Loss::Keys {
                    path: self.path.clone(),
                    table: listed.name.clone(),
                    from,
                    to,
                });
            }
        }
        losses
    }

    fn touches(&self, gap: &Gap, table: TableId) -> bool {
        if let LostRows::OfTable(only) = gap.lost {
            return table == only;
        }
        self.tables.as_ref().is_none_or(|tables| tables.contains(&table))
            && gap.before.as_ref().is_none_or(|(first, _)| table >= *first)
            && gap.after.as_ref().is_none_or(|(last, _)| table <= *last)
    }
}
