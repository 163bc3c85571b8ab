//! The rule for every read: look in memory first, and then, if need be, in the data files.
//!
//! The order matters. A row moves from memory to the files at any time, but is evicted only after
//! it is checkpointed. So whatever memory lacked is in the files as they are afterwards.

use pentimento_storage::Storage;

use super::Call;
use crate::memory::{Residency, Table};

/// The outcome of a search of memory.
pub(crate) enum Lookup<'a, T> {
    Found(T),
    /// Memory has the whole table, so there is nothing more to find.
    Absent,
    /// The search must go on in this storage's present files.
    TryFiles(&'a Storage),
}

impl<'a> Call<'a> {
    /// Runs `search` on a table's records, and says whether a miss is final. `search` is told
    /// whether the table is partial.
    ///
    /// If the table's residency changes meanwhile, a miss proves nothing, and `search` runs again.
    #[inline(always)]
    pub fn search_memory<T>(
        &self,
        table: &Table,
        mut search: impl FnMut(bool) -> Option<T>,
    ) -> Lookup<'a, T> {
        loop {
            let residency = table.residency();
            let is_partial = residency.is(Residency::Partial);
            if let Some(found) = search(is_partial) {
                return Lookup::Found(found);
            } else if table.residency() == residency {
                let storage = self.engine.storage.as_ref().filter(|_| is_partial);
                return storage.map_or(Lookup::Absent, Lookup::TryFiles);
            }
        }
    }
}
