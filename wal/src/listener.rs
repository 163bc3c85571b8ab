//! What a log tells its owner, and asks of it.

use crate::segment::Frames;

/// The owner's side of a [`Log`](crate::Log). Each method runs on a committer's thread, with no mutex held.
pub trait LogListener: Send + Sync {
    /// A segment has ended. This should only wake the thread that asks for the sealed segments.
    fn on_segment_end(&self) {}
    /// Given the log's size whenever a segment is an eighth larger than any was at the last call.
    fn on_growth(&self, _log_bytes: u64) {}
    /// Frames were refused. Their committers are told after this returns.
    fn on_refusal(&self) {}
    /// Returns whether it freed disk space for these frames, which are then tried again. Their
    /// sequences are not filled in yet.
    fn make_room(&self, _frames: Frames<'_>) -> bool {
        false
    }
    /// The same, for this many bytes of frames that have been published, and so cannot be refused.
    fn make_room_for_published(&self, _bytes: u64) -> bool {
        false
    }
}

impl LogListener for () {}
