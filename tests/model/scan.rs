//! A scan and its model: the range not yet passed, narrowed from either end.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{ControlFlow, RangeBounds};

use pentimento::Bytes;

use crate::common::Locking;
use crate::machine::{Machine, Map};
use crate::program::{Key, ScanEnd, ScanStep, Span};

type Row = (Bytes, Bytes);

struct Remaining {
    bounds: (Bound<Bytes>, Bound<Bytes>),
    prefix: Bytes,
    even_only: bool,
}

fn is_even(value: &[u8]) -> bool {
    value.len().is_multiple_of(2)
}

impl Remaining {
    fn of(span: &Span) -> Self {
        let all = Self { bounds: (Unbounded, Unbounded), prefix: Bytes::new(), even_only: false };
        match *span {
            Span::All => all,
            Span::Range(start, end) | Span::Where(start, end) => Self {
                bounds: (start.map(Key::bytes), end.map(Key::bytes)),
                even_only: matches!(span, Span::Where(..)),
                ..all
            },
            Span::Prefix(key, length) => {
                Self { prefix: key.bytes().slice(..length.index(key.bytes().len() + 1)), ..all }
            }
        }
    }

    /// The rows left, from one end.
    fn rows<'a>(&'a self, map: &'a Map, back: bool) -> impl Iterator<Item = Row> + 'a {
        // `BTreeMap::range` panics on a backwards range, so it gets only the near bound.
        let (start, end) = self.bounds.clone();
        let rows: Box<dyn Iterator<Item = (&Bytes, &Bytes)>> = match back {
            false => Box::new(map.range((start, Unbounded))),
            true => Box::new(map.range((Unbounded, end)).rev()),
        };
        rows.take_while(|(key, _)| self.bounds.contains(*key))
            .filter(|(key, value)| {
                key.starts_with(&self.prefix) && (!self.even_only || is_even(value))
            })
            .map(|(key, value)| (key.clone(), value.clone()))
    }

    fn next(&mut self, map: &Map, back: bool) -> Option<Row> {
        let row = self.rows(map, back).next();
        let passed = row.clone().map(|(key, _)| Excluded(key));
        match passed {
            Some(passed) if back => self.bounds.1 = passed,
            Some(passed) => self.bounds.0 = passed,
            // A scan that has ended stays so, whatever is written later.
            None => self.bounds = (Included(Bytes::new()), Excluded(Bytes::new())),
        }
        row
    }
}

impl Machine {
    pub fn scan(
        &mut self,
        table: usize,
        snapshot: Option<usize>,
        span: &Span,
        locking: Locking,
        steps: &[ScanStep],
        end: ScanEnd,
    ) {
        let view = |machine: &mut Self| match snapshot {
            Some(held) => machine.snapshots[held].clone(),
            None => machine.writer().clone(),
        };
        let (tx, handle, mut left) =
            (view(self).tx, self.tables[table].clone(), Remaining::of(span));
        let scan = match span {
            Span::All => tx.iter(&handle),
            Span::Range(..) => tx.range(&handle, left.bounds.clone()),
            Span::Prefix(..) => tx.prefix(&handle, &left.prefix),
            Span::Where(..) => {
                tx.range_where(&handle, left.bounds.clone(), |_, value| is_even(value))
            }
        };
        let mut scan = if snapshot.is_none() { locking.apply(scan) } else { scan };
        for step in steps {
            match *step {
                ScanStep::Front(rows) | ScanStep::Back(rows) => {
                    let (back, state) = (matches!(step, ScanStep::Back(_)), view(self).state);
                    for _ in 0..rows {
                        let row = if back { scan.next_back() } else { scan.next() };
                        assert_eq!(row.transpose().unwrap(), left.next(&state[table], back));
                    }
                }
                ScanStep::Write(ref write) => self.write(table, write),
                ScanStep::WriteNearEnd(back, depth, value) => {
                    let row = left.rows(&view(self).state[table], back).nth(depth);
                    if let Some((key, _)) = row {
                        let value = value.map(|value| value.bytes(Key { family: 0, number: 0 }));
                        // Also the key just after it, which is most likely new.
                        self.set(table, [&key[..], &[0]].concat().into(), value.clone());
                        self.set(table, key, value);
                    }
                }
                ScanStep::Maintain(step) => self.maintain(step),
            }
            if snapshot.is_some() && matches!(step, ScanStep::Write(_) | ScanStep::WriteNearEnd(..))
            {
                self.end(true);
            }
        }
        let (back, state) = (matches!(end, ScanEnd::VisitRev), view(self).state);
        let compare = |key: &[u8], value: &[u8]| {
            let row = (Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
            assert_eq!(Some(row), left.next(&state[table], back));
            ControlFlow::Continue(())
        };
        match end {
            ScanEnd::Drop => return,
            ScanEnd::Visit => scan.visit(compare).unwrap(),
            ScanEnd::VisitRev => scan.visit_rev(compare).unwrap(),
        }
        assert_eq!(left.next(&state[table], back), None);
    }
}
