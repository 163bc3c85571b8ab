//! Estimates space amplification: how much of the data files a compaction would drop.
//!
//! File sizes cannot tell, as a few tombstones or small values may hide gigabytes. So bytes are
//! sampled evenly from the files, and each one's version is looked up as a reader would.

use std::sync::Arc;

use pentimento_base::{Result, Retention, TableId, Timestamp};

use crate::file::{DataFile, Sample};
use crate::file_set::FileSet;
use crate::maintainer::Maintainer;

const SAMPLES_OF_ONE_FILE: u64 = 64;
const MIN_STRIDE_BYTES: u64 = 2048;
/// Files that total less than this are not worth sampling.
pub const NEGLIGIBLE_BYTES: u64 = 64 << 10;

impl Maintainer {
    /// Samples all the files evenly, and says who needs each sampled version. The compaction filter
    /// asks the horizon the same questions, so a full merge drops what this finds obsolete, and is
    /// not called for again.
    pub fn sample_retention(&self, samples: u64) -> Result<Vec<Retention>> {
        let (files, horizon) = (self.store.files(), (self.horizon)());
        if files.size_bytes() < NEGLIGIBLE_BYTES {
            return Ok(Vec::new());
        }
        let stride_bytes = (files.size_bytes() / samples).max(MIN_STRIDE_BYTES);
        self.sample_files(&files.files, stride_bytes, |table, version| {
            let newest = files.get(table, &version.key, Timestamp::MAX)?;
            Ok(if newest.is_some_and(|newest| newest.commit == version.commit) {
                horizon.retain_newest(version.commit, version.is_tombstone)
            } else if files.hides(table, &version.key, version.commit, &horizon)? {
                Retention::Obsolete
            } else {
                Retention::ForSnapshot(horizon.first_reader_of(version.commit))
            })
        })
    }

    /// About how much of `inputs` is not hidden by newer versions in `files`.
    pub fn kept_among(&self, inputs: &[Arc<DataFile>], files: &FileSet) -> Result<u64> {
        let (horizon, mut kept_bytes) = ((self.horizon)(), 0);
        for file in inputs {
            let size_bytes = file.raw.size_bytes;
            let stride_bytes = size_bytes.div_ceil(SAMPLES_OF_ONE_FILE);
            let samples = self.sample_files([file], stride_bytes, |table, version| {
                let is_hidden = files.hides(table, &version.key, version.commit, &horizon)?;
                Ok(if is_hidden { Retention::Obsolete } else { Retention::Live })
            })?;
            let obsolete = samples.iter().filter(|&&it| it == Retention::Obsolete).count() as u64;
            kept_bytes += size_bytes - size_bytes * obsolete / (samples.len() as u64).max(1);
        }
        Ok(kept_bytes)
    }

    /// Picks one byte from each stride of the files, and gives the retention of its version.
    fn sample_files<'a>(
        &self,
        files: impl IntoIterator<Item = &'a Arc<DataFile>>,
        stride_bytes: u64,
        retention_of: impl Fn(TableId, &Sample) -> Result<Retention>,
    ) -> Result<Vec<Retention>> {
        let table_list = self.store.tables();
        // The bytes are picked at random, in case the rows' sizes repeat with the stride.
        let mut random = fastrand::Rng::with_seed(stride_bytes);
        let mut positions = (0..).map(|n| n * stride_bytes + random.u64(..stride_bytes)).peekable();
        let (mut samples, mut passed_bytes) = (Vec::new(), 0);
        for file in files {
            for section in &file.sections {
                let end = passed_bytes + section.size_bytes();
                // A large value is read once, however often it is drawn.
                let mut known =
                    (!table_list.has(section.table)).then_some((Retention::Obsolete, u64::MAX));
                while let Some(position) = positions.next_if(|&position| position < end) {
                    let offset = section.start + (position - passed_bytes);
                    if known.is_none_or(|(_, until)| until <= offset) {
                        let sample = file.sample(section, offset)?;
                        self.check_cancel()?;
                        known = Some((retention_of(section.table, &sample)?, sample.end));
                    }
                    samples.extend(known.map(|(retention, _)| retention));
                }
                passed_bytes = end;
            }
        }
        Ok(samples)
    }
}
