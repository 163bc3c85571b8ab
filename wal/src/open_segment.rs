//! One segment's file, open for reading while a writer may be appending to it, cutting it or
//! removing it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use pentimento_base::Result;

use crate::directory::Directory;
use crate::errors::{self, Damage};
use crate::format::{self, FRAMES_OFFSET, Header, Mark};
use crate::fs::{Access, File};

/// How often a read is repeated if the file is cut between the look at its size and the read.
const MAX_READS: usize = 8;

#[derive(Debug)]
pub(crate) struct OpenSegment {
    pub file: Arc<dyn File>,
    pub path: PathBuf,
    pub header: Header,
}

impl OpenSegment {
    /// Gives `None` if there is no such file, and `Corruption` if its header is not whole.
    pub fn open(dir: &Directory, number: u64) -> Result<Option<Self>> {
        let Some(file) = dir.open(number, Access::Read)? else { return Ok(None) };
        let header = Header { number, first_sequence: 0, salt: 0 };
        let (mut segment, mut bytes) = (Self { file, path: dir.path_of(number), header }, vec![]);
        segment.read(&mut bytes, 0, FRAMES_OFFSET)?;
        format::check_version(&bytes, &segment.path)?;
        match Header::decode(&bytes) {
            Some((header, true)) if header.number == number => segment.header = header,
            _ => return Err(Damage::new(&segment.path, "has a damaged header").error),
        }
        Ok(Some(segment))
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(errors::io("read", &self.path))
    }

    /// Makes `buffer` the bytes from `offset` on, as far as the file goes, and at most `max_bytes`.
    pub fn read(&self, buffer: &mut Vec<u8>, offset: u64, max_bytes: usize) -> Result<()> {
        let mut reads = 1..MAX_READS;
        loop {
            let bytes = self.size()?.saturating_sub(offset).min(max_bytes as u64) as usize;
            let reserved = buffer.try_reserve_exact(bytes.saturating_sub(buffer.len()));
            let read = reserved.map_err(io::Error::from).and_then(|()| {
                buffer.resize(bytes, 0);
                if bytes == 0 { Ok(()) } else { self.file.read_at(buffer, offset) }
            });
            let was_cut = read.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::UnexpectedEof);
            if !was_cut || reads.next().is_none() {
                return read.map_err(errors::io("read", &self.path));
            }
        }
    }

    pub fn mark(&self) -> Result<Option<Mark>> {
        let mut bytes = Vec::new();
        self.read(&mut bytes, 0, FRAMES_OFFSET)?;
        Ok(Mark::decode(&bytes, self.header.salt))
    }

    /// Puts on disk what some other handle has written to the file, and its name.
    pub fn sync(&self, dir: &Directory, with_name: bool) -> Result<()> {
        // Windows syncs only through a handle that may write.
        let writable = cfg!(windows).then(|| dir.open(self.header.number, Access::ReadWrite));
        let file = writable.and_then(Result::ok).flatten().unwrap_or_else(|| self.file.clone());
        match file.sync().and_then(|()| if with_name { dir.0.sync() } else { Ok(()) }) {
            // A medium that cannot be written has nothing to sync.
            Err(cause)
                if matches!(
                    cause.kind(),
                    io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::InvalidInput
                ) =>
            {
                Ok(())
            }
            synced => synced.map_err(errors::io("sync", &self.path)),
        }
    }
}
