//! Follows a log a piece at a time, with no lock, while any process may be writing it.
//!
//! A writer only appends, so whatever does not continue the log is taken for its present end: a
//! write in progress, or a torn tail. It is damage only if something shows that the next frame has
//! been on disk, and the frame is still not there when it is read again *after* that was seen.
//!
//! A batch of frames that meets a full disk is cut off again, even those that were whole. So beside a
//! writer that cannot be asked, a frame counts only once the last of its batch is whole too.
//!
//! A segment that is removed can still be read through its handle. Only if its successor has gone too
//! does the reader lose its place.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Error, ErrorKind, Result};

use crate::directory::{Directory, run_before};
use crate::errors::Damage;
use crate::format::{FRAME_HEADER_BYTES, FRAMES_OFFSET, FrameHeader};
use crate::fs::Dir;
use crate::open_segment::OpenSegment;
use crate::segment::{Frames, Start};

/// Reads start this small at the end of the log, where zeros may follow, and grow from there.
const MIN_READ_BYTES: usize = 4 << 10;

/// A place in a log, from which it reads on.
#[derive(Debug)]
pub struct LogReader {
    dir: Directory,
    segment: OpenSegment,
    /// The segments after it that [`stop_at_present_end`](Self::stop_at_present_end) has opened.
    successors: VecDeque<OpenSegment>,
    /// The last segment to read, and how far.
    end: Option<(u64, u64)>,
    offset: u64,
    next_sequence: u64,
    /// The offset and the header of the last frame that was read from this segment.
    last_frame: Option<(u64, [u8; FRAME_HEADER_BYTES])>,
    /// The last frame that is known to be on disk.
    synced: u64,
    is_name_synced: bool,
    /// Whether a batch that is not whole may yet be refused.
    pub may_meet_refusals: bool,
    /// The offset and the file's size at the last search that found no damage.
    searched: (u64, u64),
    buffer: Vec<u8>,
    read_bytes: usize,
}

/// What a [`LogReader`] finds next.
#[derive(Debug)]
pub enum Next<'a> {
    /// At least one frame.
    Frames(Frames<'a>),
    /// The present end of the log.
    End,
    /// The segment that goes on from here has been removed.
    Removed,
}

impl LogReader {
    /// A reader at the first frame of a segment, or `None` if there is no such segment.
    pub fn open(dir: Arc<dyn Dir>, number: u64) -> Result<Option<Self>> {
        let dir = Directory(dir);
        let Some(segment) = OpenSegment::open(&dir, number)? else { return Ok(None) };
        Ok(Some(Self {
            next_sequence: segment.header.first_sequence,
            dir,
            segment,
            successors: VecDeque::new(),
            end: None,
            offset: FRAMES_OFFSET as u64,
            last_frame: None,
            synced: 0,
            is_name_synced: false,
            may_meet_refusals: false,
            searched: (0, 0),
            buffer: Vec::new(),
            read_bytes: MIN_READ_BYTES,
        }))
    }

    /// A reader at the start of the segment that has `sequence`, or of the oldest if that is too late.
    ///
    /// It looks no further than segment `last`, nor beyond a gap before it. `last` itself may be
    /// missing, since a checkpoint in memory can end where no segment has been made yet.
    pub fn seek(dir: Arc<dyn Dir>, sequence: u64, last: u64) -> Result<Option<Self>> {
        // A damaged header matters only to a reader that comes to it.
        let probe = |number| match Self::open(dir.clone(), number) {
            Err(error) if error.kind() == ErrorKind::Corruption => Ok(None),
            opened => opened,
        };
        let mut too_late = probe(last)?;
        if let Some(reader) = too_late.take_if(|reader| reader.next_sequence <= sequence) {
            return Ok(Some(reader));
        }
        let numbers = Directory(dir.clone()).list()?;
        let (mut candidates, mut early_enough) = (run_before(&numbers, last).to_vec(), None);
        while let middle = candidates.len() / 2
            && let Some(&number) = candidates.get(middle)
        {
            match probe(number)? {
                None => _ = candidates.remove(middle),
                Some(reader) if reader.next_sequence > sequence => {
                    candidates.truncate(middle);
                    too_late = Some(reader);
                }
                Some(reader) => {
                    candidates.drain(..=middle);
                    early_enough = Some(reader);
                }
            }
        }
        Ok(early_enough.or(too_late))
    }

    /// Its segment, and the sequence of the frame that it reads next.
    pub fn place(&self) -> Start {
        Start { segment: self.segment.header.number, sequence: self.next_sequence }
    }

    /// Its segment's file.
    pub fn path(&self) -> &Path {
        &self.segment.path
    }

    /// Its segment's random salt.
    pub fn salt(&self) -> u64 {
        self.segment.header.salt
    }

    /// Opens every segment that there is now, so that none can be lost, and reads little that is
    /// written later. So even a slow reader comes to an end.
    pub fn stop_at_present_end(&mut self) -> Result<()> {
        self.successors.clear();
        for number in self.segment.header.number + 1.. {
            let Some(successor) = self.open_successor(number)? else { break };
            self.successors.push_back(successor);
        }
        let last = self.successors.back().unwrap_or(&self.segment);
        self.end = Some((last.header.number, last.size()?));
        Ok(())
    }

    /// The next frames up to sequence `through`: about `max_bytes` of them, or a larger one alone.
    pub fn read(&mut self, through: u64, max_bytes: usize) -> Result<Next<'_>> {
        loop {
            let (number, offset) = (self.segment.header.number, self.offset);
            let is_at_end = self.end.is_some_and(|end| (number, offset) > end);
            if self.next_sequence > through || is_at_end {
                return Ok(Next::End);
            }
            let mut bytes = self.read_frames(through, max_bytes, self.may_meet_refusals)?;
            if bytes > 0 {
                return Ok(Next::Frames(Frames(&self.buffer[..bytes])));
            }
            let mark = self.segment.mark()?;
            let successor = match self.successors.pop_front() {
                None => self.open_successor(number + 1)?,
                opened => opened,
            };
            let first_sequence = successor.as_ref().map(|it| it.header.first_sequence);
            if first_sequence == Some(self.next_sequence) {
                self.move_to(successor.expect("it has a first sequence"));
                continue;
            }
            let is_known_lost = mark.is_some_and(|it| it.last_sequence >= self.next_sequence)
                || self.has_synced_frame_ahead()?;
            // The writer may have finished this segment since the first look.
            let is_removed = self.segment.file.is_removed();
            // Once it has ended, a batch that a crash cut short stands as recovery has left it.
            let is_final = first_sequence.is_some() || is_known_lost;
            bytes = self.read_frames(through, max_bytes, self.may_meet_refusals && !is_final)?;
            if bytes > 0 {
                successor.into_iter().for_each(|successor| self.successors.push_front(successor));
                return Ok(Next::Frames(Frames(&self.buffer[..bytes])));
            } else if is_known_lost {
                return Err(self.damage());
            }
            let has_ended = is_removed || mark.is_some_and(|mark| mark.sealed);
            return Ok(if has_ended { Next::Removed } else { Next::End });
        }
    }

    /// The error for a next frame that should be there.
    pub fn damage(&self) -> Error {
        Damage::in_frame(self.path(), self.offset, self.next_sequence).error
    }

    /// Whether the last frame that was read has gone again, as one does that the disk had no room for.
    pub fn is_taken_back(&self) -> Result<bool> {
        let Some((offset, header)) = self.last_frame else { return Ok(false) };
        let mut found = Vec::new();
        self.segment.read(&mut found, offset, FRAME_HEADER_BYTES)?;
        Ok(found != header)
    }

    /// Makes sure that the frames which were read from this segment are on disk. This is for a reader
    /// that cannot ask the writer.
    pub fn sync(&mut self) -> Result<()> {
        let last = self.next_sequence - 1;
        if self.last_frame.is_some() && self.synced < last {
            self.synced = self.segment.mark()?.map_or(0, |mark| mark.last_sequence);
            if self.synced < last {
                self.segment.sync(&self.dir, !self.is_name_synced)?;
                (self.synced, self.is_name_synced) = (last, true);
            }
        }
        Ok(())
    }

    /// Puts on disk all that any process has written to the log in `dir`.
    pub fn sync_all(dir: Arc<dyn Dir>) -> Result<()> {
        let dir = Directory(dir);
        for number in dir.list()?.into_iter().rev() {
            match OpenSegment::open(&dir, number) {
                Ok(Some(segment)) if segment.mark()?.is_some_and(|mark| mark.sealed) => break,
                Ok(Some(segment)) => segment.sync(&dir, true)?,
                Err(error) if error.kind() != ErrorKind::Corruption => return Err(error),
                // It has been checkpointed, or has no frames yet.
                _ => {}
            }
        }
        Ok(())
    }

    /// A header that is not whole may still be being written.
    fn open_successor(&self, number: u64) -> Result<Option<OpenSegment>> {
        match OpenSegment::open(&self.dir, number) {
            Err(error) if error.kind() == ErrorKind::Corruption => {
                let is_promised = number == self.segment.header.number + 1
                    && self.segment.mark()?.is_some_and(|mark| mark.sealed);
                if is_promised { OpenSegment::open(&self.dir, number) } else { Ok(None) }
            }
            opened => opened,
        }
    }

    fn move_to(&mut self, successor: OpenSegment) {
        (self.segment, self.offset) = (successor, FRAMES_OFFSET as u64);
        (self.last_frame, self.is_name_synced, self.searched) = (None, false, (0, 0));
    }

    /// Reads on, and returns how many bytes at the front of the buffer are frames that continue the log.
    fn read_frames(
        &mut self,
        through: u64,
        max_bytes: usize,
        whole_batches: bool,
    ) -> Result<usize> {
        if self.buffer.capacity() > 2 * max_bytes {
            self.buffer = Vec::new();
        }
        let mut wanted_bytes = self.read_bytes.min(max_bytes);
        let valid_bytes = loop {
            self.segment.read(&mut self.buffer, self.offset, wanted_bytes)?;
            let (valid_bytes, needed_bytes) = self.check_buffer(through, whole_batches);
            let file_has_more =
                || Ok::<_, Error>(self.offset + needed_bytes as u64 <= self.segment.size()?);
            if valid_bytes > 0 || needed_bytes <= wanted_bytes || !file_has_more()? {
                break valid_bytes;
            }
            wanted_bytes = needed_bytes.max(2 * wanted_bytes);
        };
        let mut bytes = 0;
        while bytes < valid_bytes && self.next_sequence <= through {
            let header = self.buffer[bytes..].first_chunk().expect("a frame has its header");
            self.last_frame = Some((self.offset + bytes as u64, *header));
            bytes += FrameHeader::trusted(header).frame_bytes;
            self.next_sequence += 1;
        }
        self.offset += bytes as u64;
        self.read_bytes = bytes.saturating_mul(8).max(MIN_READ_BYTES);
        Ok(bytes)
    }

    /// How many bytes at the front of the buffer are frames that continue the log, and how long the
    /// buffer must be to hold the next one too.
    fn check_buffer(&self, through: u64, whole_batches: bool) -> (usize, usize) {
        let (mut at, mut valid_bytes, salt) = (0, 0, self.salt());
        for sequence in self.next_sequence.. {
            let (rest, offset) = (&self.buffer[at..], self.offset + at as u64);
            let header = FrameHeader::decode_alone(rest, offset, salt);
            let Some(header) = header.filter(|header| header.sequence == sequence) else { break };
            if !rest.get(..header.frame_bytes).is_some_and(FrameHeader::payload_is_intact) {
                return (valid_bytes, at.saturating_add(header.frame_bytes));
            }
            at += header.frame_bytes;
            if !(whole_batches && header.is_continued) {
                valid_bytes = at;
                if sequence >= through {
                    break;
                }
            }
        }
        (valid_bytes, at + FRAME_HEADER_BYTES)
    }

    /// After a read that found no frame: whether a later one records a sync of the missing one.
    fn has_synced_frame_ahead(&mut self) -> Result<bool> {
        const SEARCHED_BYTES: usize = 1 << 20;
        if self.buffer.iter().all(|&byte| byte == 0) {
            return Ok(false);
        }
        // A torn tail stays until the writer restarts, and need not be searched at every look.
        let state = (self.offset, self.segment.size()?);
        if self.searched == state {
            return Ok(false);
        }
        let broken = FrameHeader::decode_alone(&self.buffer, self.offset, self.salt());
        let (from, mut rest) = (self.offset + broken.map_or(1, |it| it.frame_bytes as u64), vec![]);
        self.segment.read(&mut rest, from, SEARCHED_BYTES)?;
        let header_at = |at| FrameHeader::decode_alone(&rest[at..], from + at as u64, self.salt());
        let is_found =
            (0..rest.len()).filter_map(header_at).any(|it| it.synced >= self.next_sequence);
        self.searched = if is_found { (0, 0) } else { state };
        Ok(is_found)
    }
}
