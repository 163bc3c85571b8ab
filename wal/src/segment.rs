//! One segment, read into memory and checked.

use std::ops::Range;
use std::path::{Path, PathBuf};

use pentimento_base::{Error, Result};

use crate::errors::Damage;
use crate::format::{self, FRAME_HEADER_BYTES, FRAMES_OFFSET, FrameHeader, Header, Mark};
use crate::frame_search;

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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    /// What `append` was given, or the filler if that was refused.
    pub payload: &'a [u8],
}

/// The checked contents of a segment. Within this crate its bytes may have been unloaded.
#[derive(Debug, Default)]
pub struct Segment {
    path: PathBuf,
    pub(crate) bytes: Vec<u8>,
    /// Why some of its sectors could not be read, if so.
    pub(crate) fault: Option<Error>,
    info: SegmentInfo,
    /// `None` if the header is damaged, or belongs to another segment.
    pub(crate) header: Option<Header>,
    pub(crate) mark: Option<Mark>,
    /// The bytes beyond its header and its frames, without the zeros that were written ahead.
    pub(crate) trailing: Range<usize>,
    /// The places of valid frames that follow an invalid one.
    after_damage: Vec<Range<usize>>,
    /// The last sequence that anything in this file shows to have been synced.
    pub(crate) synced: u64,
}

impl Segment {
    /// The extent of its valid frames.
    pub fn info(&self) -> SegmentInfo {
        self.info
    }

    /// Its file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its memory, for the next segment to be read into.
    pub fn into_buffer(self) -> Vec<u8> {
        self.bytes
    }

    /// Its frames, in order and without gaps.
    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        Frames(self.bytes.get(FRAMES_OFFSET..self.info.bytes as usize).unwrap_or_default())
    }

    /// Whether a mark says that all its frames are on disk.
    pub(crate) fn is_marked_whole(&self) -> bool {
        self.mark.is_some_and(|mark| mark.last_sequence >= self.info.last_sequence)
    }

    fn find_trailing_bytes(&self) -> Range<usize> {
        let start = FRAMES_OFFSET.max(self.info.bytes as usize);
        let rest = self.bytes.get(start..).unwrap_or_default();
        start..start + rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
    }

    /// Its frames, and then the valid ones beyond the first invalid one.
    pub fn valid_frames(&self) -> impl Iterator<Item = Frame<'_>> {
        let beyond = self.after_damage.iter().flat_map(|place| Frames(&self.bytes[place.clone()]));
        self.frames().chain(beyond)
    }

    pub(crate) fn has_frames_after_damage(&self) -> bool {
        !self.after_damage.is_empty()
    }

    /// Finds whatever is valid in a segment's file. The caller decides whether the rest is damage.
    pub(crate) fn parse(path: PathBuf, number: u64, bytes: Vec<u8>) -> Result<Self> {
        format::check_version(&bytes, &path)?;
        let info = SegmentInfo { number, first_sequence: 1, last_sequence: 0, bytes: 0 };
        let mut segment = Self { path, bytes, info, ..Self::default() };
        let decoded = Header::decode(&segment.bytes);
        if let Some((header, intact)) = decoded {
            segment.mark = Mark::decode(&segment.bytes, header.salt);
            segment.synced = segment.mark.map_or(0, |mark| mark.last_sequence);
            if intact && header.number == number {
                segment.read_frames(header);
            }
        }
        segment.trailing = segment.find_trailing_bytes();
        if let Some((header, _)) = decoded {
            segment.search_with_salt(header.salt);
        }
        Ok(segment)
    }

    fn read_frames(&mut self, header: Header) {
        self.header = Some(header);
        self.info = SegmentInfo::empty(header);
        while let Some(frame) =
            FrameHeader::decode(&self.bytes, self.info.bytes as usize, header.salt)
            && frame.sequence == self.info.last_sequence + 1
        {
            self.synced = self.synced.max(frame.synced);
            self.info.last_sequence = frame.sequence;
            self.info.bytes += frame.frame_bytes as u64;
        }
    }

    fn search_with_salt(&mut self, salt: u64) {
        self.after_damage = frame_search::with_salt(&self.bytes, self.trailing.clone(), salt);
        let synced = |place: &Range<usize>| FrameHeader::trusted(&self.bytes[place.start..]).synced;
        self.synced = self.after_damage.iter().map(synced).fold(self.synced, u64::max);
    }

    /// Looks for frames without the salt, which may have been lost with the header. Such frames are
    /// less certain than the others, so they do not count as evidence of a sync.
    pub(crate) fn search_without_salt(&mut self, first_sequence: Option<u64>) {
        if self.header.is_none() && self.after_damage.is_empty() {
            self.after_damage =
                frame_search::without_salt(&self.bytes, self.trailing.clone(), first_sequence);
        }
    }

    /// Describes the damage of a segment that should have had more valid frames.
    pub(crate) fn ends_early(&self) -> Damage {
        if self.header.is_none() {
            return Damage::new(&self.path, "has a damaged header");
        }
        Damage::in_frame(&self.path, self.info.bytes, self.info.last_sequence + 1)
    }
}

/// The frames in a run of bytes that is known to hold nothing else.
#[derive(Clone, Debug)]
pub struct Frames<'a>(pub(crate) &'a [u8]);

impl<'a> Frames<'a> {
    /// The size of the remaining frames, with their headers.
    pub fn bytes(&self) -> u64 {
        self.0.len() as u64
    }

    /// The frames before `sequence`, and the rest.
    pub fn split_at(self, sequence: u64) -> (Self, Self) {
        let earlier = self.clone().take_while(|frame| frame.sequence < sequence);
        let bytes = earlier.map(|frame| FRAME_HEADER_BYTES + frame.payload.len()).sum();
        (Self(&self.0[..bytes]), Self(&self.0[bytes..]))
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
