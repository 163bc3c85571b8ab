//! The driver's handle on a child process.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::protocol::{self, CHILD_ARGUMENT, Role};

/// How long a child may take to load, or over a step of the storage suite.
pub(crate) const LOAD_TIMEOUT: Duration = Duration::from_secs(900);

/// How long each child runs at a time, when several do the same request.
const TURN: Duration = Duration::from_millis(20);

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
        self.answer_within(timeout)?.with_context(|| no_answer(timeout))
    }

    /// Freezes the child once it has answered, or once `time` has passed.
    fn answer_within<T: DeserializeOwned>(&mut self, time: Duration) -> Result<Option<T>> {
        let line = match self.answers.recv_timeout(time) {
            Err(RecvTimeoutError::Disconnected) => bail!("it ended with {}", self.process.wait()?),
            received => received.ok(),
        };
        self.signal(Signal::STOP)?;
        let answer = line.map(|line| serde_json::from_str::<Result<T, String>>(&line));
        answer.transpose()?.transpose().map_err(|why| anyhow!(why))
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process), signal)?)
    }

    /// Lets the child run only until it has answered `request`.
    pub(crate) fn ask<T: DeserializeOwned>(
        &mut self,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<T> {
        self.signal(Signal::CONT)?;
        protocol::send(&mut self.requests, request)?;
        self.answer(timeout)
    }
}

/// Has several children do one long request in short turns, so that the machine's drift falls on
/// all alike. A child's clock also runs while it is frozen, so the time that `elapsed` finds in its
/// answer is cut to the share in which it ran.
pub(crate) fn ask_in_turns<T: DeserializeOwned>(
    children: &mut [&mut Child],
    request: &impl Serialize,
    elapsed: fn(&mut T) -> &mut Duration,
) -> Result<Vec<T>> {
    let turn = if children.len() == 1 { LOAD_TIMEOUT } else { TURN };
    let mut answers: Vec<Option<T>> = children.iter().map(|_| None).collect();
    let mut clocks: Vec<Option<(Instant, Duration)>> = vec![None; children.len()];
    let mut busy: Vec<_> = children.iter_mut().zip(&mut answers).zip(&mut clocks).collect();
    // The first to run finds the caches cold, so it must not always be the same.
    fastrand::shuffle(&mut busy);
    while !busy.is_empty() {
        for ((child, answer), clock) in &mut busy {
            let resumed = Instant::now();
            child.signal(Signal::CONT)?;
            if clock.is_none() {
                protocol::send(&mut child.requests, request)?;
            }
            **answer = child.answer_within(turn)?;
            let (asked, ran) = clock.get_or_insert((resumed, Duration::ZERO));
            let frozen = Instant::now();
            *ran += frozen - resumed;
            match answer.as_mut().map(elapsed) {
                Some(elapsed) => *elapsed = elapsed.mul_f64(ran.div_duration_f64(frozen - *asked)),
                None => ensure!(*ran < LOAD_TIMEOUT, no_answer(LOAD_TIMEOUT)),
            }
        }
        busy.retain(|((_, answer), _)| answer.is_none());
    }
    Ok(answers.into_iter().flatten().collect())
}

fn no_answer(timeout: Duration) -> String {
    format!("no answer in {} s", timeout.as_secs())
}

impl Drop for Child {
    fn drop(&mut self) {
        // Either fails only if the process is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
