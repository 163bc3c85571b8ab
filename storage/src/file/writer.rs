//! Writes a data file in one pass, holding one block for each index level.

use pentimento_base::{Result, TableId, Timestamp, keys};

use super::block_builder::BlockBuilder;
use super::bloom::{self, KeyHash};
use super::compression;
use super::frame::{Handle, Kind};
use super::output::Output;
use super::pinned::PinCell;
use super::raw::{MAGIC, RawFile};
use super::section::{self, Section};
use crate::codec;
use crate::compression_setting::Compression;
use crate::table_list::{ListedTable, ListedTables};
use crate::version::StoredRow;

/// A row that does not fit gets a block of its own, so that no read pays for a large neighbour.
const DATA_BLOCK_BYTES: usize = 4096;
/// The size of the lowest index blocks, each with the Bloom filter of the keys under it.
const LEAF_BYTES: usize = 4096;
const BRANCH_BYTES: usize = 16 << 10;

/// Takes tables in order of id, and each table's rows in order of key and then newest first.
pub struct FileWriter {
    output: Output,
    /// The last section is the one being written. Until it ends, its `root` is its newest block.
    sections: Vec<Section>,
    /// The unfinished block of each level: data, leaf, and branches above.
    levels: Vec<Level>,
    /// The keys under the unfinished leaf.
    hashes: Vec<KeyHash>,
    last_key: Vec<u8>,
    last_commit: Option<Timestamp>,
    scratch: Vec<u8>,
}

#[derive(Default)]
struct Level {
    block: BlockBuilder,
    /// The block's lower bound: after every entry before the block, and not after its first.
    bound_key: Vec<u8>,
    bound_replaced: Option<Timestamp>,
}

impl FileWriter {
    pub fn new(raw: RawFile, compression: Compression) -> Result<Self> {
        let mut output = Output::new(raw, compression);
        output.write(&codec::preamble(MAGIC))?;
        Ok(Self {
            output,
            sections: Vec::new(),
            levels: vec![Level { block: BlockBuilder::sharing_prefixes(), ..Level::default() }],
            hashes: Vec::new(),
            last_key: Vec::new(),
            last_commit: None,
            scratch: Vec::new(),
        })
    }

    #[inline]
    pub fn push(&mut self, table: TableId, row: StoredRow<'_>) -> Result<()> {
        if self.sections.last().is_none_or(|section| section.table != table) {
            self.end_section()?;
            self.sections.push(Section {
                table,
                start: self.output.offset(),
                oldest_commit: row.commit,
                first_bound: section::bound(row.key).to_vec(),
                listed: ListedTable::default(),
                keys: None,
                root: Handle::default(),
                height: 0,
                row_bytes: 0,
                last_bound: Vec::new(),
                pinned_root: PinCell::default(),
            });
        }
        let (data, row_bytes) = (&mut self.levels[0].block, row.size_bytes());
        let mut shared = data.shared_bytes(row.key, &self.last_key);
        if data.count() > 0 && data.fill_bytes() + row_bytes - shared > DATA_BLOCK_BYTES {
            self.end_block(0, &[])?;
            shared = 0;
        }
        let section = self.sections.last_mut().expect("a section has begun");
        section.row_bytes += row_bytes as u64;
        section.oldest_commit = section.oldest_commit.min(row.commit);

        let replaced = self.last_commit.filter(|_| keys::equal(&self.last_key, row.key));
        if replaced.is_none() {
            let keys = section.keys.get_or_insert_default();
            *(if row.value.is_some() { &mut keys.present } else { &mut keys.deleted }) += 1;
        }
        let data = &mut self.levels[0];
        if data.block.count() == 0 {
            let with_last = keys::shared_bytes(&self.last_key, row.key);
            row.key[..row.key.len().min(with_last + 1)].clone_into(&mut data.bound_key);
            data.bound_replaced = replaced;
        }
        if replaced.is_none() || self.hashes.is_empty() {
            self.hashes.push(KeyHash::of(row.key));
        }
        data.block.push_up_to_value(row, replaced, shared);
        row.key.clone_into(&mut self.last_key);
        self.last_commit = Some(row.commit);
        match row.value.unwrap_or_default() {
            huge if huge.len() > compression::MAX_BLOCK_BYTES => self.end_block(0, huge),
            value => {
                data.block.extend(value);
                Ok(())
            }
        }
    }

    /// Writes the unfinished block of `level`, and enters it in the level above. The value of its
    /// last entry may be given as `uncopied`, if it is too large to be held twice.
    fn end_block(&mut self, level: usize, uncopied: &[u8]) -> Result<()> {
        let section = self.sections.last_mut().expect("a section has begun");
        if self.levels.len() == level + 1 {
            self.levels.push(Level::default());
        }
        let (below, above) = self.levels.split_at_mut(level + 1);
        let (child, parent) = (&mut below[level], &mut above[0]);

        self.scratch.clear();
        if level == 1 {
            bloom::build(&self.hashes, &mut self.scratch);
            self.hashes.clear();
        }
        let (entries_bytes, block) = child.block.finish(uncopied.len());
        let (entries, offsets) = block.split_at(entries_bytes);
        let (kind, parts) = match (level, uncopied) {
            (0, []) => (Kind::Data, &[block][..]),
            (0, _) => (Kind::Data, &[entries, uncopied, offsets][..]),
            _ => (Kind::Index, &[&self.scratch, block][..]),
        };
        section.root = self.output.frame(section.table, kind, parts, self.scratch.len())?;
        child.block.clear();

        if parent.block.count() == 0 {
            parent.bound_key.clone_from(&child.bound_key);
            parent.bound_replaced = child.bound_replaced;
        }
        self.scratch.clear();
        section.root.encode(&mut self.scratch);
        let value = Some(&self.scratch[..]);
        let entry = StoredRow { key: &child.bound_key, commit: Timestamp::ZERO, value };
        parent.block.push_up_to_value(entry, child.bound_replaced, 0);
        parent.block.extend(&self.scratch);

        let full = match level {
            0 => parent.block.size_bytes() + bloom::size_bytes(self.hashes.len()) >= LEAF_BYTES,
            _ => parent.block.size_bytes() >= BRANCH_BYTES && parent.block.count() > 1,
        };
        if full { self.end_block(level + 1, &[]) } else { Ok(()) }
    }

    fn end_section(&mut self) -> Result<()> {
        if self.sections.is_empty() {
            return Ok(());
        }
        // Ends blocks upwards until a level is left with a lone index block under it: the root.
        let mut level = 0;
        while level < 2 || level + 1 < self.levels.len() || self.levels[level].block.count() > 1 {
            if self.levels[level].block.count() > 0 {
                self.end_block(level, &[])?;
            }
            level += 1;
        }
        let section = self.sections.last_mut().expect("a section has begun");
        section.height = level - 1;
        section.last_bound = section::bound(&self.last_key).to_vec();
        self.levels.truncate(1);
        self.last_key.clear();
        self.last_commit = None;
        Ok(())
    }

    /// Completes and syncs the file, which records its tables' entries from `table_list`.
    pub fn finish(mut self, table_list: &ListedTables) -> Result<(RawFile, Vec<Section>)> {
        self.end_section()?;
        let Self { mut output, mut sections, .. } = self;
        for section in &mut sections {
            section.listed = table_list.tables.get(&section.table).cloned().unwrap_or_default();
        }
        let contents = section::encode_contents(&sections);
        let contents = output.frame(TableId(0), Kind::Contents, &[&contents], 0)?;
        let mut footer = contents.offset.to_le_bytes().to_vec();
        codec::put_checksum(&mut footer, 0);
        output.write(&footer)?;
        Ok((output.finish()?, sections))
    }
}
