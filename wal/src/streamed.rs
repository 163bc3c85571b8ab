//! A frame that is written a piece at a time, because it is too large to be put together.

use crate::directory::SegmentFile;
use crate::errors::WriteError;
use crate::format::{FRAME_HEADER_BYTES, PayloadSum};

/// The disk is set to work on this much at a time, which shortens the sync at the end.
const WRITE_BACK_BYTES: u64 = 4 << 20;

/// A payload that is never whole in memory.
#[derive(Clone, Copy)]
pub struct Streamed<'a> {
    /// Gives all its pieces, in order, to a closure. It is called again if the write is repeated.
    pub pieces: &'a dyn Fn(&mut Sink<'_>),
    /// Returns whether it freed this much disk space for the payload, which is then tried again.
    pub make_room: &'a dyn Fn(u64) -> bool,
}

/// Takes the pieces of a [`Streamed`] payload.
pub type Sink<'a> = dyn FnMut(&[u8]) + 'a;

impl Streamed<'_> {
    pub(crate) fn free_room(self) -> bool {
        let mut bytes = FRAME_HEADER_BYTES as u64;
        (self.pieces)(&mut |piece| bytes += piece.len() as u64);
        (self.make_room)(bytes)
    }

    /// Writes the payload of a frame at `offset`. Returns its unfinished header, which depends on all
    /// the pieces and so is written last, and where it ends.
    pub(crate) fn write_at(
        self,
        file: &SegmentFile,
        offset: u64,
        will_sync: bool,
    ) -> Result<([u8; FRAME_HEADER_BYTES], u64), WriteError> {
        let (mut sum, mut written) = (PayloadSum::default(), Ok(()));
        let mut end = offset + FRAME_HEADER_BYTES as u64;
        let mut handed_over = end;
        (self.pieces)(&mut |piece| {
            if written.is_ok() {
                sum.add(piece);
                written = file.write_at(piece, end);
                end += piece.len() as u64;
                if will_sync && end - handed_over >= WRITE_BACK_BYTES {
                    file.start_write_back(std::mem::replace(&mut handed_over, end)..end);
                }
            }
        });
        written.map(|()| (sum.begin_header(), end))
    }
}
