//! A member in a process of its own. The parent starts this same program again, and the two talk in lines
//! over the child's standard input and output.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::{env, io};

use anyhow::{Context, Result};
use futures_lite::future::block_on;
use pentimento_replication::Replica;

/// The parent's side. Dropping it kills the process, with no warning.
pub struct Process {
    pub address: String,
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(id: usize, root: &Path, address: &str, secret: &str) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command
            .env("MEMBER_ID", id.to_string())
            .env("MEMBER_DIR", root.join(format!("member-{id}")));
        command.env("MEMBER_ADDRESS", address).env("MEMBER_SECRET", secret);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(child.stdout.take().context("it has no output")?);
        let mut process = Self { address: String::new(), child, answers };
        process.address = process.ask("address")?;
        Ok(process)
    }

    /// Members 0 to 2 of a new group, which the first leads, and their secret.
    pub fn start_group(root: &Path) -> Result<(Vec<Self>, String)> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(anyhow::Error::msg)?;
        let secret = secret.map(|byte| format!("{byte:02x}")).concat();
        let start = |id| Self::start(id, root, "127.0.0.1:0", &secret);
        let mut members = (0..3).map(start).collect::<Result<Vec<_>>>()?;
        let addresses = Vec::from_iter(members.iter().map(|it| it.address.clone()));
        members[0].ask(&format!("initialize {}", addresses.join(" ")))?;
        Ok((members, secret))
    }

    pub fn ask(&mut self, request: &str) -> Result<String> {
        writeln!(self.child.stdin.as_ref().context("it has no input")?, "{request}")?;
        Ok((&mut self.answers).lines().next().context("a member has exited")??)
    }

    pub fn kill(&mut self) -> io::Result<()> {
        self.child.kill().and_then(|()| self.child.wait().map(drop))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
    }
}

pub fn is_member() -> bool {
    env::var_os("MEMBER_ID").is_some()
}

/// The child's side. It ends when its parent does.
pub fn run_member(answer: impl Fn(&Replica, &[&str]) -> Result<String>) -> Result<()> {
    let builder = Replica::builder(env::var("MEMBER_ID")?.parse()?, env::var("MEMBER_DIR")?);
    let builder = builder.listen(env::var("MEMBER_ADDRESS")?).secret(env::var("MEMBER_SECRET")?);
    let replica = block_on(builder.start())?;
    for line in io::stdin().lines() {
        match &Vec::from_iter(line?.split(' '))[..] {
            ["address"] => println!("{}", replica.address()),
            ["initialize", addresses @ ..] => {
                block_on(replica.initialize((0..).zip(addresses)))?;
                println!("done");
            }
            request => println!("{}", answer(&replica, request)?),
        }
    }
    Ok(block_on(replica.shutdown())?)
}
