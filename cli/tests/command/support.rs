//! Runs the command in a scratch directory, and looks at what it left there.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::SystemTime;

use tempfile::TempDir;

pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a database `db` that was loaded from `dump`.
    pub fn with(dump: &str) -> Self {
        let scratch = Self::new();
        scratch.feed("load db -", dump).ok();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// `args` are split at each space.
    pub fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pentimento"));
        command.args(args.split(' ')).current_dir(self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, args: &str) -> Child {
        self.command(args).spawn().unwrap()
    }

    pub fn run(&self, args: &str) -> Ran {
        Ran::wait(self.spawn(args))
    }

    pub fn feed(&self, args: &str, input: impl AsRef<[u8]>) -> Ran {
        let mut child = self.spawn(args);
        // The command may refuse the input before it has read all of it.
        let _ = child.stdin.take().unwrap().write_all(input.as_ref());
        Ran::wait(child)
    }

    /// Each file in a directory, with its bytes and the time of its last change.
    pub fn files(&self, dir: &str) -> BTreeMap<PathBuf, (Vec<u8>, SystemTime)> {
        let paths = fs::read_dir(self.path(dir)).unwrap().map(|entry| entry.unwrap().path());
        let state = |path: PathBuf| {
            let state = (fs::read(&path).unwrap(), path.metadata().unwrap().modified().unwrap());
            (path, state)
        };
        paths.map(state).collect()
    }
}

#[derive(Debug)]
pub struct Ran(pub Output);

impl Ran {
    pub fn wait(child: Child) -> Self {
        Self(child.wait_with_output().unwrap())
    }

    /// Standard output, of a run that succeeded with no complaint.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert!(self.0.status.success() && self.0.stderr.is_empty(), "{self:?}");
        self.stdout()
    }

    #[track_caller]
    pub fn fails(&self, status: i32, saying: &str) -> &Self {
        let stderr = self.stderr();
        assert!(stderr.contains(saying), "expected {saying:?} in {stderr:?}");
        assert_eq!(self.0.status.code(), Some(status), "{stderr}");
        self
    }

    pub fn stdout(&self) -> &str {
        str::from_utf8(&self.0.stdout).unwrap()
    }

    pub fn stderr(&self) -> &str {
        str::from_utf8(&self.0.stderr).unwrap()
    }
}

pub fn json(text: &str) -> serde_json::Value {
    serde_json::from_str(text).unwrap()
}

pub fn line(key: &str, value: &str) -> String {
    format!("{{\"table\":\"t\",\"key\":\"{key}\",\"value\":\"{value}\"}}\n")
}

/// A dump of this many rows of table `t`.
pub fn rows(count: usize) -> String {
    (0..count).map(|row| line(&format!("{row:08}"), &format!("{row:064}"))).collect()
}
