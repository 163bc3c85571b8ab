//! An input that the arguments name.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::failure::{Failure, Result};

/// A file to read, or standard input.
pub struct Input {
    pub name: String,
    /// `None` for standard input.
    pub file: Option<File>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self { name: "standard input".to_owned(), file: None });
        }
        let name = format!("{path:?}");
        let file = File::open(path).map_err(|cause| Failure::io(format!("open {name}"), cause))?;
        Ok(Self { name, file: Some(file) })
    }

    pub fn unreadable(&self, cause: io::Error) -> Failure {
        Failure::io(format!("read {}", self.name), cause)
    }
}

impl Read for &Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.file.as_ref() {
            Some(mut file) => file.read(buffer),
            None => io::stdin().read(buffer),
        }
    }
}
