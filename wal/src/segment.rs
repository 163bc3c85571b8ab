//! One segment, read into memory and checked.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::format::{self, FRAME_HEADER_BYTES, FRAMES_OFFSET, FrameHeader, Header, Mark};

/// Where a log begins. Recovery insists on this segment, and ignores earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    /// The first live segment.
    pub segment: u64,
    /// The sequence of its first frame, written or yet to come.
    pub sequence: u64,
}

impl Start {
    /// Where a new database's log begins.
    pub const FIRST: Self = Self { segment: 1, sequence: 1 };
}

/// The extent of a segment, which may hold no frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentInfo {
    /// The number in its file name.
    pub number: u64,
    /// The sequence of its first frame.
    pub first_sequence: u64,
    /// The sequence of its last frame, or `first_sequence - 1` if it has none.
    pub last_sequence: u64,
    /// Its size, up to the end of its last frame.
    pub bytes: u64,
}

impl SegmentInfo {
    /// Where the log begins without this segment and those before it.
    pub fn next_start(&self) -> Start {
        Start { segment: self.number + 1, sequence: self.last_sequence + 1 }
    }
}

/// One appended payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// What `append` returned for it.
    pub sequence: u64,
    /// What `append` was given.
    pub payload: &'a [u8],
}

/// The checked contents of a segment.
#[derive(Debug)]
pub struct Segment {
    path: PathBuf,
    bytes: Vec<u8>,
    info: SegmentInfo,
    /// `None` if it is damaged, or is another segment's.
    pub(crate) header: Option<Header>,
    pub(crate) mark: Option<Mark>,
    /// The places of valid frames that follow an invalid one.
    strays: Vec<Range<usize>>,
    /// The last sequence that anything in this file shows to have been synced.
    pub(crate) synced: u64,
}

impl Segment {
    /// Its extent.
    pub fn info(&self) -> SegmentInfo {
        self.info
    }

    /// Its file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Its frames, in order and without gaps.
    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        frames_in(self.bytes.get(FRAMES_OFFSET..self.info.bytes as usize).unwrap_or_default())
    }

    /// The valid frames beyond the first invalid one.
    pub(crate) fn stray_frames(&self) -> impl Iterator<Item = Frame<'_>> {
        self.strays.iter().flat_map(|place| frames_in(&self.bytes[place.clone()]))
    }

    /// Reads whatever is valid in a segment. Damage is for the caller to judge.
    pub(crate) fn read(directory: &Directory, number: u64) -> Result<Option<Self>> {
        let Some(bytes) = directory.read(number)? else { return Ok(None) };
        let path = directory.path_of(number);
        if let Some(version) = format::newer_version(&bytes) {
            return Err(Error::unsupported(&path, version));
        }
        let mut segment = Self {
            path,
            bytes,
            info: SegmentInfo { number, first_sequence: 1, last_sequence: 0, bytes: 0 },
            header: None,
            mark: None,
            strays: Vec::new(),
            synced: 0,
        };
        if let Some((header, intact)) = Header::decode(&segment.bytes) {
            segment.mark = Mark::decode(&segment.bytes, header.salt);
            segment.synced = segment.mark.map_or(0, |mark| mark.last_sequence);
            if intact && header.number == number {
                segment.follow_frames(header);
            }
            segment.find_strays(header.salt);
        }
        Ok(Some(segment))
    }

    fn follow_frames(&mut self, header: Header) {
        let (mut offset, mut last_sequence) = (FRAMES_OFFSET, header.first_sequence - 1);
        while let Some(frame) = FrameHeader::decode(&self.bytes, offset, header.salt)
            && frame.sequence == last_sequence + 1
        {
            self.synced = self.synced.max(frame.synced);
            last_sequence = frame.sequence;
            offset += frame.frame_bytes;
        }
        self.header = Some(header);
        self.info.first_sequence = header.first_sequence;
        self.info.last_sequence = last_sequence;
        self.info.bytes = offset as u64;
    }

    /// Tries every later offset, since a damaged length says nothing of where the next frame is.
    fn find_strays(&mut self, salt: u64) {
        let mut offset = FRAMES_OFFSET.max(self.info.bytes as usize);
        // No frame begins in the zeros that were written ahead.
        let end = self.bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        while offset < end {
            let Some(frame) = FrameHeader::decode(&self.bytes, offset, salt) else {
                offset += 1;
                continue;
            };
            self.synced = self.synced.max(frame.synced);
            self.strays.push(offset..offset + frame.frame_bytes);
            offset += frame.frame_bytes;
        }
    }

    /// The error for a segment that should have gone on further than it does.
    pub(crate) fn broken_off(&self) -> Error {
        if self.header.is_none() {
            return Error::corruption(&self.path, "has a damaged header");
        }
        let (offset, sequence) = (self.info.bytes, self.info.last_sequence + 1);
        let problem = format!("is damaged or cut short at byte {offset}, in commit {sequence}");
        Error::corruption(&self.path, problem)
    }
}

fn frames_in(mut checked: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let header = FrameHeader::trusted(checked.get(..FRAME_HEADER_BYTES)?);
        let frame = checked.split_off(..header.frame_bytes)?;
        Some(Frame { sequence: header.sequence, payload: &frame[FRAME_HEADER_BYTES..] })
    })
}
