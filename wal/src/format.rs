//! The bytes of a segment: a header, a mark, then frames. See `docs/format.md`.

use std::hash::Hasher;
use std::path::Path;

use pentimento_base::{ErrorKind, Result, error};
use twox_hash::XxHash3_64;

const MAGIC: [u8; 8] = *b"PENTILOG";
const VERSION: u32 = 1;
/// The magic, the version and their checksum, which keep their places in every format.
const PREAMBLE_BYTES: usize = 16;
/// Where the header ends and the mark begins.
pub const MARK_OFFSET: usize = 48;
const MARK_BYTES: usize = 16;
/// Where the first frame begins.
pub const FRAMES_OFFSET: usize = MARK_OFFSET + MARK_BYTES;
pub const FRAME_HEADER_BYTES: usize = 32;
/// Added to the `synced` of a frame that [is continued](FrameHeader::is_continued).
pub const CONTINUED: u64 = 1 << 63;

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().expect("eight bytes"))
}

fn put_u32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

fn put_u64(bytes: &mut [u8], at: usize, value: u64) {
    bytes[at..at + 8].copy_from_slice(&value.to_le_bytes());
}

fn checksum(bytes: &[u8]) -> u32 {
    XxHash3_64::oneshot(bytes) as u32
}

/// A segment's header, which never changes. The random `salt` goes into the checksums of its
/// frames, so that frames from another file do not pass as its own.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub number: u64,
    pub first_sequence: u64,
    pub salt: u64,
}

impl Header {
    /// The header, followed by a blank mark.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        bytes.extend(checksum(&bytes).to_le_bytes());
        bytes.extend([self.number, self.first_sequence, self.salt].map(u64::to_le_bytes).concat());
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes.resize(FRAMES_OFFSET, 0);
        bytes
    }

    /// The header's fields, and whether they are intact. A damaged header's salt is still worth
    /// trying, because frames vouch for themselves.
    pub fn decode(file: &[u8]) -> Option<(Self, bool)> {
        let bytes = file.get(..FRAMES_OFFSET)?;
        let [number, first_sequence, salt] = [16, 24, 32].map(|at| u64_at(bytes, at));
        let header = Self { number, first_sequence, salt };
        let intact = header.encode()[..MARK_OFFSET] == bytes[..MARK_OFFSET];
        Some((header, intact && is_sequence(header.first_sequence)))
    }
}

/// Whether a number read from a file can be a sequence. The bound keeps additions from overflowing.
fn is_sequence(number: u64) -> bool {
    (1..1 << 63).contains(&number)
}

/// Fails if the file's format version is surely a later one, and not a flipped bit.
pub fn check_version(file: &[u8], path: &Path) -> Result<()> {
    let Some(version) = newer_version(file) else { return Ok(()) };
    let message =
        format!("log file {path:?} has format version {version}; open it with a newer release");
    Err(error::new(ErrorKind::UnsupportedFormat, message))
}

fn newer_version(file: &[u8]) -> Option<u32> {
    let bytes = file.get(..PREAMBLE_BYTES)?;
    let intact = bytes[..8] == MAGIC && u32_at(bytes, 12) == checksum(&bytes[..12]);
    Some(u32_at(bytes, 8)).filter(|&version| intact && version > VERSION)
}

/// A record that a segment's frames are on disk, up to `last_sequence`. It lies before the frames,
/// so that truncating the file cannot remove it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub last_sequence: u64,
    /// Whether the next segment is on disk too. If not, the log was closed here, though it may
    /// have gone on since.
    pub sealed: bool,
}

impl Mark {
    pub fn encode(&self, salt: u64) -> [u8; MARK_BYTES] {
        let mut bytes = [0; MARK_BYTES];
        put_u64(&mut bytes, 0, self.last_sequence);
        put_u32(&mut bytes, 8, if self.sealed { 2 } else { 1 });
        let sum = XxHash3_64::oneshot_with_seed(salt, &bytes[..12]);
        put_u32(&mut bytes, 12, sum as u32);
        bytes
    }

    /// Decodes the mark. A damaged one reads as none, since its write may have failed halfway and
    /// it holds no data.
    pub fn decode(file: &[u8], salt: u64) -> Option<Self> {
        let bytes = file.get(MARK_OFFSET..FRAMES_OFFSET)?;
        let mark = Self { last_sequence: u64_at(bytes, 0), sealed: u32_at(bytes, 8) == 2 };
        (mark.encode(salt) == bytes).then_some(mark)
    }
}

/// The checksum and the length of a payload that comes in pieces.
#[derive(Default)]
pub struct PayloadSum {
    hasher: XxHash3_64,
    bytes: u64,
}

impl PayloadSum {
    pub fn add(&mut self, piece: &[u8]) {
        self.hasher.write(piece);
        self.bytes += piece.len() as u64;
    }

    /// What [`FrameHeader::begin`] gives for the whole payload.
    pub fn begin_header(&self) -> [u8; FRAME_HEADER_BYTES] {
        FrameHeader::begin_with(self.hasher.finish() as u32, self.bytes)
    }
}

/// What precedes each payload.
#[derive(Clone, Copy, Debug)]
pub struct FrameHeader {
    pub sequence: u64,
    /// Every frame up to this one was on disk before this frame was written.
    pub synced: u64,
    /// The size of the header and the payload.
    pub frame_bytes: usize,
    /// Whether more frames were written with it. If one of those finds no room, this is refused too.
    pub is_continued: bool,
}

impl FrameHeader {
    /// The parts of a header that depend only on the payload, which need no lock.
    #[inline]
    pub fn begin(payload: &[u8]) -> [u8; FRAME_HEADER_BYTES] {
        Self::begin_with(checksum(payload), payload.len() as u64)
    }

    #[inline]
    fn begin_with(checksum: u32, payload_bytes: u64) -> [u8; FRAME_HEADER_BYTES] {
        let mut bytes = [0; FRAME_HEADER_BYTES];
        put_u32(&mut bytes, 4, checksum);
        put_u64(&mut bytes, 8, payload_bytes);
        bytes
    }

    /// Completes the header at the front of `frames` for its place. Returns the frame's size.
    pub fn finish(frames: &mut [u8], sequence: u64, synced: u64, salt: u64, offset: u64) -> usize {
        put_u64(frames, 16, sequence);
        put_u64(frames, 24, synced);
        let sum = Self::checksum(frames, salt, offset);
        put_u32(frames, 0, sum);
        Self::trusted(frames).frame_bytes
    }

    /// The header at the front of `frames`, which has been checked before.
    pub fn trusted(frames: &[u8]) -> Self {
        Self {
            sequence: u64_at(frames, 16),
            synced: u64_at(frames, 24) & !CONTINUED,
            is_continued: u64_at(frames, 24) & CONTINUED != 0,
            frame_bytes: FRAME_HEADER_BYTES + u64_at(frames, 8) as usize,
        }
    }

    /// The header of the frame at `offset`, if that frame is whole and was written for this place.
    pub fn decode(file: &[u8], offset: usize, salt: u64) -> Option<Self> {
        let bytes = file.get(offset..)?;
        let header = Self::decode_alone(bytes, offset as u64, salt)?;
        Self::payload_is_intact(bytes.get(..header.frame_bytes)?).then_some(header)
    }

    /// As [`decode`](Self::decode), given the file's `bytes` from `offset` on, and with no look at the payload.
    #[inline]
    pub fn decode_alone(bytes: &[u8], offset: u64, salt: u64) -> Option<Self> {
        Self::plausible(bytes, 0)
            .filter(|_| u32_at(bytes, 0) == Self::checksum(bytes, salt, offset))
    }

    /// The header at `offset`, if its fields could be a frame's. No checksum is looked at, and the
    /// frame may reach past the end of the file.
    pub fn plausible(file: &[u8], offset: usize) -> Option<Self> {
        let bytes = file.get(offset..)?.get(..FRAME_HEADER_BYTES)?;
        isize::try_from(u64_at(bytes, 8)).ok()?;
        let header = Self::trusted(bytes);
        (header.synced < header.sequence && is_sequence(header.sequence)).then_some(header)
    }

    /// Whether the payload of this frame matches its checksum, which needs no salt.
    pub fn payload_is_intact(frame: &[u8]) -> bool {
        u32_at(frame, 4) == checksum(&frame[FRAME_HEADER_BYTES..])
    }

    fn checksum(header: &[u8], salt: u64, offset: u64) -> u32 {
        let mut covered = [0; 44];
        put_u64(&mut covered, 0, salt);
        put_u64(&mut covered, 8, offset);
        covered[16..].copy_from_slice(&header[4..FRAME_HEADER_BYTES]);
        checksum(&covered)
    }
}
