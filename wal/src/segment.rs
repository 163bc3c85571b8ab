//! One segment, read into memory and checked.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::format::{
    FRAME_HEADER_BYTES, FRAMES_OFFSET, FrameHeader, Header, Mark, {self},
};
use crate::strays;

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
    pub(crate) fn empty(header: Header) -> Self {
        Self {
            number: header.number,
            first_sequence: header.first_sequence,
            last_sequence: header.first_sequence - 1,
            bytes: FRAMES_OFFSET as u64,
        }
    }

    /// Whether it has no frames.
    pub fn is_empty(&self) -> bool {
        self.last_sequence < self.first_sequence
    }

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
    /// What `append` was given, or nothing if that was refused.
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
        Frames::new(self.bytes.get(FRAMES_OFFSET..self.info.bytes as usize).unwrap_or_default())
    }

    /// Whether a mark says that all its frames are on disk.
    pub(crate) fn is_marked_whole(&self) -> bool {
        self.mark.is_some_and(|mark| mark.last_sequence >= self.info.last_sequence)
    }

    /// The bytes beyond its header and its frames, without the zeros that were written ahead.
    pub(crate) fn leftover(&self) -> Range<usize> {
        let start = FRAMES_OFFSET.max(self.info.bytes as usize);
        let rest = self.bytes.get(start..).unwrap_or_default();
        start..start + rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
    }

    /// The valid frames beyond the first invalid one.
    pub(crate) fn stray_frames(&self) -> impl Iterator<Item = Frame<'_>> {
        self.strays.iter().flat_map(|place| Frames::new(&self.bytes[place.clone()]))
    }

    /// Reads whatever is valid in a segment. Damage is for the caller to judge.
    pub(crate) fn read(directory: &Directory, number: u64) -> Result<Option<Self>> {
        directory.read(number)?.map(|bytes| Self::parse(directory, number, bytes)).transpose()
    }

    pub(crate) fn parse(directory: &Directory, number: u64, bytes: Vec<u8>) -> Result<Self> {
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
        Ok(segment)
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

    fn find_strays(&mut self, salt: u64) {
        self.strays = strays::with_salt(&self.bytes, self.leftover(), salt);
        let synced = |place: &Range<usize>| FrameHeader::trusted(&self.bytes[place.start..]).synced;
        self.synced = self.strays.iter().map(synced).fold(self.synced, u64::max);
    }

    /// Looks for frames without the salt, if that may have been lost with the header. They are less
    /// sure than the others, so they count as no evidence of a sync.
    pub(crate) fn find_strays_without_salt(&mut self, first_sequence: Option<u64>) {
        if self.header.is_none() && self.strays.is_empty() {
            self.strays = strays::without_salt(&self.bytes, self.leftover(), first_sequence);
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

/// The frames in a run of bytes that is known to hold nothing else.
#[derive(Clone, Debug)]
pub struct Frames<'a>(&'a [u8]);

impl<'a> Frames<'a> {
    pub(crate) fn new(checked: &'a [u8]) -> Self {
        Self(checked)
    }

    /// The size of those that are left, with their headers.
    pub fn bytes(&self) -> u64 {
        self.0.len() as u64
    }
}

impl<'a> Iterator for Frames<'a> {
    type Item = Frame<'a>;

    #[inline]
    fn next(&mut self) -> Option<Frame<'a>> {
        let header = FrameHeader::trusted(self.0.get(..FRAME_HEADER_BYTES)?);
        let frame = self.0.split_off(..header.frame_bytes)?;
        Some(Frame { sequence: header.sequence, payload: &frame[FRAME_HEADER_BYTES..] })
    }
}
