//! The payload of a log frame: one commit's writes, and its changes to the list of tables.

use pentimento_base::{TableId, Timestamp};
use pentimento_wal::Frame;

use crate::codec::{self, Reader};
use crate::note::{self, Applied, Epoch, Note, WallTime};
use crate::table_list::{ListChange, ListedTables};

const WRITE: u8 = 1;
/// A batch that grew past this gives its memory back when cleared.
pub(super) const KEPT_BYTES: usize = 256 << 10;

/// A streamed payload is written in pieces of this size, which stay in the processor's cache.
const PIECE_BYTES: usize = 256 << 10;

/// A commit's write of one row.
#[derive(Clone, Copy)]
pub struct RowWrite<'a> {
    /// The row's table.
    pub table: TableId,
    /// Its key.
    pub key: &'a [u8],
    /// Its new value, or `None` to delete it.
    pub value: Option<&'a [u8]>,
}

/// What a commit does to the disk space that the database takes. Later variants free more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Intent {
    /// It stores a value, or changes the list of tables and drops none.
    Add,
    /// It deletes rows, and perhaps drops tables.
    Delete,
    /// It only drops or clears tables, and perhaps puts empty ones in their place.
    Drop,
}

impl Intent {
    /// The intent of an encoded batch, or `None` if it is empty.
    pub(super) fn of(payload: &[u8]) -> Option<Self> {
        let (mut least, mut creates) = (None::<Self>, false);
        decode(payload, |_, record| {
            let intent = match record {
                Record::Change(ListChange::Drop | ListChange::Clear(_)) => Self::Drop,
                Record::Write(write) if write.key_and_value().1.is_none() => Self::Delete,
                Record::Write(_) => Self::Add,
                Record::Change(_) => return creates = true,
                Record::Note(_) => return,
            };
            least = Some(least.map_or(intent, |least| least.min(intent)));
        });
        least.or(creates.then_some(Self::Add))
    }
}

/// One commit's writes, in which a key appears once. Reusable.
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) payload: Vec<u8>,
}

impl Batch {
    /// Adds a write. `None` deletes the key.
    #[inline]
    pub fn push(&mut self, table: TableId, key: &[u8], value: Option<&[u8]>) {
        self.begin(WRITE, table);
        codec::put_bytes(&mut self.payload, key);
        codec::put_value(&mut self.payload, value);
    }

    /// Makes room for `bytes` more at once, as growing by steps may hold a large batch twice.
    #[inline]
    pub fn reserve(&mut self, bytes: usize) {
        self.payload.reserve(bytes);
    }

    /// Empties the batch, and sheds its buffer if that is large.
    #[inline]
    pub fn clear(&mut self) {
        self.payload.clear();
        if self.payload.capacity() > KEPT_BYTES {
            self.payload = Vec::new();
        }
    }

    /// Gives `sink` the payload that this batch would have with `writes` added, a piece at a time.
    pub(super) fn stream<'a>(
        &self,
        writes: impl Iterator<Item = RowWrite<'a>>,
        sink: &mut dyn FnMut(&[u8]),
    ) {
        let mut piece = Self { payload: self.payload.clone() };
        for RowWrite { table, key, value } in writes {
            piece.begin(WRITE, table);
            codec::put_bytes(&mut piece.payload, key);
            codec::put_value_length(&mut piece.payload, value);
            let value = value.unwrap_or_default();
            if piece.payload.len() + value.len() < PIECE_BYTES {
                piece.payload.extend_from_slice(value);
                continue;
            }
            // The value that completes a piece may be of any size, so no more of it is copied.
            let (head, rest) = value.split_at(PIECE_BYTES.saturating_sub(piece.payload.len()));
            piece.payload.extend_from_slice(head);
            sink(&piece.payload);
            piece.payload.clear();
            if rest.len() < PIECE_BYTES {
                piece.payload.extend_from_slice(rest)
            } else {
                sink(rest)
            }
        }
        sink(&piece.payload);
    }

    /// Adds a change to the list of tables.
    pub fn change(&mut self, table: TableId, change: ListChange) {
        change.encode(table, &mut self.payload);
    }

    /// Keeps the commit out of the change stream, as it changes no user's rows or tables. The batch
    /// must be empty.
    pub fn mark_internal(&mut self) {
        debug_assert!(self.payload.is_empty());
        Note::Internal.encode(&mut self.payload);
    }

    /// Records how far the commit takes a member in its group's log.
    pub fn mark_applied(&mut self, applied: Applied) {
        Note::Applied(applied).encode(&mut self.payload);
    }

    /// Says that the commit installs a snapshot, which no change stream can follow. The batch must
    /// be empty.
    pub fn mark_snapshot(&mut self) {
        Note::Snapshot.encode(&mut self.payload);
    }

    /// The records so far, encoded.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The same, as a buffer.
    pub fn into_payload(self) -> Vec<u8> {
        self.payload
    }

    #[inline]
    fn begin(&mut self, tag: u8, table: TableId) {
        self.payload.push(tag);
        codec::put_varint(&mut self.payload, table.0);
    }
}

pub enum Record<'a> {
    Write(Write<'a>),
    Change(ListChange<'a>),
    /// It is of no table, so the id that comes with it means nothing.
    Note(Note),
}

/// A key and its value, still encoded but known to decode.
#[derive(Clone, Copy)]
pub struct Write<'a>(&'a [u8]);

impl<'a> Write<'a> {
    #[inline]
    pub fn key(self) -> &'a [u8] {
        Reader::new(self.0).bytes().unwrap_or_default()
    }

    /// Loads the cache lines of a short write, for the caller to discard the result.
    #[inline]
    pub fn touch(self) -> u8 {
        let last = self.0.len() - 1;
        self.0[0] ^ self.0[last / 2] ^ self.0[last]
    }

    #[inline]
    pub fn key_and_value(self) -> (&'a [u8], Option<&'a [u8]>) {
        let mut reader = Reader::new(self.0);
        let key = reader.bytes().unwrap_or_default();
        (key, reader.value_span().flatten().map(|span| &self.0[span]))
    }
}

/// Calls `each` on the records of a payload. Returns `None` at the first that does not decode.
#[inline]
pub fn decode<'a>(payload: &'a [u8], mut each: impl FnMut(TableId, Record<'a>)) -> Option<()> {
    let mut reader = Reader::new(payload);
    while !reader.is_empty() {
        let (tag, table) = (reader.byte()?, TableId(reader.varint()?));
        let start = reader.position;
        let record = match tag {
            WRITE => {
                reader.bytes()?;
                reader.value_span()?;
                Record::Write(Write(&payload[start..reader.position]))
            }
            _ if Note::has_tag(tag) => Record::Note(Note::decode(tag, table.0, &mut reader)?),
            _ => Record::Change(ListChange::decode(tag, &mut reader)?),
        };
        each(table, record);
    }
    Some(())
}

/// Applies a commit to a list of tables and its history, and calls `each` on its writes. Returns
/// whether all of it decoded.
#[inline]
pub fn replay<'a>(
    frame: Frame<'a>,
    list: &mut ListedTables,
    mut each: impl FnMut(TableId, Write<'a>),
) -> bool {
    let commit = Timestamp(frame.sequence);
    if !is_internal(frame.payload) {
        list.history.note_change(commit);
    }
    let decoded = decode(frame.payload, |table, record| match record {
        Record::Write(write) => each(table, write),
        Record::Change(change) => list.apply_commit(commit, table, change),
        Record::Note(note) => list.history.apply(commit, note),
    });
    decoded.is_some()
}

/// Whether the payload is of an [internal](Batch::mark_internal) commit.
#[inline]
pub fn is_internal(payload: &[u8]) -> bool {
    payload.first() == Some(&note::INTERNAL)
}

/// The payload that stands in the log for each refused commit of an epoch.
pub fn filler(epoch: Epoch) -> Vec<u8> {
    let mut payload = Vec::new();
    [Note::Internal, Note::Epoch(epoch)].iter().for_each(|note| note.encode(&mut payload));
    payload
}

/// When a commit was made, if it says.
pub fn time_of(payload: &[u8]) -> Option<WallTime> {
    let mut found = None;
    decode(payload, |_, record| {
        if let Record::Note(Note::Time(time)) = record {
            found = Some(time);
        }
    });
    found
}

/// Whether a payload [installs a snapshot](Batch::mark_snapshot), which it must say first.
pub fn is_snapshot(payload: &[u8]) -> bool {
    payload.first() == Some(&note::SNAPSHOT)
}

/// Whether every record of a payload decodes.
pub fn decodes(payload: &[u8]) -> bool {
    decode(payload, |_, _| ()).is_some()
}
