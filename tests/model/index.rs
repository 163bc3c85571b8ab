//! Each table's index, which is declared and dropped at random, and the look-ups in it.

use pentimento::{Bytes, ErrorKind, Result};

use crate::common::{Locking, fails};
use crate::machine::{Machine, View};

pub const NAME: &str = "by_length";
pub const INDEX_KEYS: usize = 5;

/// Two numbers share each first field, which makes a prefix.
fn numbered(number: usize) -> (usize, usize) {
    (number / 2, number % 2)
}

fn index_key(value: &[u8]) -> (usize, usize) {
    numbered(value.len() % INDEX_KEYS)
}

impl Machine {
    pub fn declare_index(&mut self, table: usize) {
        self.indexes[table] = Some(self.tables[table].index(NAME, index_key).unwrap());
    }

    /// Builds the index if there is none, and otherwise drops it.
    pub fn toggle_index(&mut self, table: usize) {
        self.end(true);
        self.snapshots.iter_mut().for_each(|view| view.may_use_index[table] = false);
        let Some(index) = self.indexes[table].take() else { return self.declare_index(table) };
        assert!(self.tables[table].drop_index(NAME).unwrap());
        fails(index.get(numbered(0)).try_count(), ErrorKind::TableDropped);
    }

    /// Looks up the index keys from `first` on, in the open transaction and in each held snapshot.
    pub fn look_up(&mut self, table: usize, first: usize, locking: Locking) {
        let Some(index) = self.indexes[table].clone() else { return };
        let (writer, first) = ((self.writer().clone(), locking), numbered(first));
        let held = self.snapshots.iter().filter(|view| view.may_use_index[table]);
        for (View { tx, state, .. }, locking) in
            held.map(|it| (it.clone(), Locking::No)).chain([writer])
        {
            let rows = state[table].iter().filter(|(_, value)| index_key(value).0 >= first.0);
            let mut rows: Vec<(Bytes, Bytes)> =
                rows.map(|(key, value)| (key.clone(), value.clone())).collect();
            rows.sort_by_key(|(_, value)| index_key(value));
            let by_prefix = || {
                let expected = rows.iter().filter(|(_, value)| index_key(value).0 == first.0);
                let found = locking.apply(tx.index_prefix(&index, (first.0,))).map(Result::unwrap);
                assert!(found.eq(expected.cloned()));
            };
            let by_range = || {
                let expected = rows.iter().filter(|(_, value)| index_key(value) >= first);
                let found = locking.apply(tx.index_range(&index, first..)).map(Result::unwrap);
                assert!(found.eq(expected.cloned()));
            };
            // The second finds some rows locked already, so they take turns at going first.
            let mut scans: [&dyn Fn(); 2] = [&by_prefix, &by_range];
            scans.rotate_left(rows.len() % 2);
            scans.iter().for_each(|scan| scan());
            rows.retain(|(_, value)| index_key(value) == first);
            assert!(
                tx.index_get(&index, first).rev().map(Result::unwrap).eq(rows.into_iter().rev())
            );
        }
    }
}
