//! The driver's handle on a child process.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::protocol::{self, CHILD_ARGUMENT, Role};

/// How long a child may take to load, or over a step of the storage suite.
pub(crate) const LOAD_TIMEOUT: Duration = Duration::from_secs(900);

/// Dropping it kills the process.
pub(crate) struct Child {
    process: process::Child,
    requests: ChildStdin,
    answers: Receiver<String>,
}

impl Child {
    pub(crate) fn spawn(role: &Role) -> Result<Self> {
        // Unlike its path, this stays the same program if it is rebuilt during a run.
        Self::spawn_program(Path::new("/proc/self/exe"), role)
    }

    /// Starts `program`, which is a build of this benchmark.
    pub(crate) fn spawn_program(program: &Path, role: &Role) -> Result<Self> {
        let mut command = Command::new(program);
        command.arg0(env::current_exe()?).arg(CHILD_ARGUMENT);
        let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = process.with_context(|| format!("cannot run {}", program.display()))?;
        let pipes = process.stdin.take().zip(process.stdout.take());
        let (requests, output) = pipes.context("the child has no pipes")?;
        // A thread does the reading, so that a child that hangs can be timed out.
        let (forward, answers) = mpsc::sync_channel(1);
        thread::spawn(move || {
            let mut lines = BufReader::new(output).lines().map_while(Result::ok);
            lines.try_for_each(|line| forward.send(line))
        });
        let mut child = Self { process, requests, answers };
        protocol::send(&mut child.requests, role)?;
        Ok(child)
    }

    /// Waits for the child's next answer. Then freezes the child, background threads included,
    /// until it is next asked something.
    pub(crate) fn answer<T: DeserializeOwned>(&mut self, timeout: Duration) -> Result<T> {
        let line = match self.answers.recv_timeout(timeout) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => bail!("no answer in {} s", timeout.as_secs()),
            Err(RecvTimeoutError::Disconnected) => bail!("it ended with {}", self.process.wait()?),
        };
        kill_process(Pid::from_child(&self.process), Signal::STOP)?;
        serde_json::from_str::<Result<T, String>>(&line)?.map_err(|why| anyhow!(why))
    }

    /// Lets the child run only until it has answered `request`.
    pub(crate) fn ask<T: DeserializeOwned>(
        &mut self,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<T> {
        kill_process(Pid::from_child(&self.process), Signal::CONT)?;
        protocol::send(&mut self.requests, request)?;
        self.answer(timeout)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Either fails only if the process is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
