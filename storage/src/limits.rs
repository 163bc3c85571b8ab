//! How storage divides its half of the memory budget, and how far maintenance may fall behind.

/// Writers wait while there are this many data files.
pub const MAX_FILES: usize = 32;
const MIN_SEGMENT_BYTES: usize = 32 << 10;

#[derive(Clone, Copy)]
pub struct Limits {
    pub segment_bytes: usize,
    pub cache_bytes: usize,
    /// The log's queues, and the buffers of the files being read and written.
    buffer_bytes: usize,
}

impl Limits {
    pub fn new(memory_budget_bytes: usize) -> Self {
        let sixteenth = memory_budget_bytes / 16;
        Self {
            segment_bytes: sixteenth.clamp(MIN_SEGMENT_BYTES, 32 << 20),
            cache_bytes: 5 * sixteenth,
            buffer_bytes: sixteenth.min(4 << 20),
        }
    }

    /// The log expires a segment at a time, so that must be a small part of what is retained.
    pub fn retaining(self, retained_bytes: u64) -> Self {
        let quarter = usize::try_from(retained_bytes / 4).unwrap_or(usize::MAX);
        match retained_bytes {
            0 => self,
            _ => {
                Self { segment_bytes: quarter.clamp(MIN_SEGMENT_BYTES, self.segment_bytes), ..self }
            }
        }
    }

    /// How much of the log a live reader or a restore sorts into one file.
    pub fn replayed_bytes(self) -> usize {
        self.segment_bytes.min(8 << 20)
    }

    /// What the log, a checkpoint and a compaction may take together. A checkpoint holds one
    /// segment, and as much again in order to sort it.
    pub fn working_bytes(self) -> usize {
        2 * self.segment_bytes + self.buffer_bytes
    }

    /// Writers wait while this much sealed log awaits its checkpoint. That bounds recovery, and the
    /// records that the engine cannot evict yet.
    pub fn backlog_bytes(self) -> u64 {
        3 * self.segment_bytes as u64
    }
}
