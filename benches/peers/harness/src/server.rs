//! A child process: loads one engine, then runs the slices that the driver asks for.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::data::Data;
use crate::engine::Engine;
use crate::process;
use crate::protocol::{Loaded, PhaseCost, Request, Role, Setup, Summary, receive, reply};
use crate::workloads::Bench;
use crate::workloads::key_value::KeyValue;
use crate::workloads::life_cycle::LifeCycle;
use crate::workloads::queue::Queue;
use crate::workloads::tpcc::Tpcc;

/// The `main` of a child: `serve_role` does its work, and an error goes to the driver.
pub fn main(serve_role: impl FnOnce(Role) -> Result<()>) -> ExitCode {
    let run = || {
        // A stopped child would never notice that its driver had gone.
        set_parent_process_death_signal(Some(Signal::KILL))?;
        serve_role(receive()?.context("the driver sent no role")?)
    };
    let Err(error) = run() else { return ExitCode::SUCCESS };
    if reply::<()>(Err(format!("{error:#}"))).is_err() {
        eprintln!("{error:#}");
    }
    ExitCode::FAILURE
}

/// Serves as a [`Role::Contender`] until the driver hangs up.
pub fn serve<E: Engine>(setup: &Setup, dir: &Path) -> Result<()> {
    match setup.data {
        Data::Rows(rows) => serve_bench::<E>(setup, dir, KeyValue::new(rows)),
        Data::Tpcc(scale) => serve_bench::<E>(setup, dir, Tpcc::new(scale)),
        Data::Queue => serve_bench::<E>(setup, dir, Queue::default()),
        Data::LifeCycle(rows) => serve_life_cycle(setup, LifeCycle::<E>::open(setup, dir, rows)?),
    }
}

fn serve_life_cycle<E: Engine>(setup: &Setup, mut life: LifeCycle<E>) -> Result<()> {
    reply(Ok(Loaded { settings: E::settings(setup), resident_bytes: 0 }))?;
    while let Some(Request::Phase(phase)) = receive()? {
        let started = Instant::now();
        life.run(phase).with_context(|| format!("running {phase}"))?;
        let elapsed = started.elapsed();
        reply(Ok(PhaseCost { elapsed, peak_resident_bytes: process::peak_resident_bytes()? }))?;
    }
    Ok(())
}

fn serve_bench<E: Engine>(setup: &Setup, dir: &Path, mut bench: impl Bench) -> Result<()> {
    let empty_bytes = process::resident_bytes()?;
    let mut engine = E::open(setup, dir).context("opening")?;
    bench.load(&engine).context("loading")?;
    engine.finish_load(setup).context("finishing the load")?;
    if setup.reopen {
        drop(engine);
        engine = E::open(setup, dir).context("reopening")?;
    }
    process::wait_until_idle(Duration::from_millis(300));
    let resident_bytes = process::resident_bytes()?.saturating_sub(empty_bytes);
    let load_checkpoints = engine.checkpoints().unwrap_or(0);
    reply(Ok(Loaded { settings: E::settings(setup), resident_bytes }))?;

    // Every engine gets the same seeds, since each is asked for the same slices.
    let mut seed = 0;
    while let Some(request) = receive()? {
        match request {
            Request::Run(slice) => {
                seed += 1;
                let outcome = bench.run(&engine, &slice, seed);
                reply(Ok(outcome.with_context(|| format!("running {}", slice.workload))?))?;
            }
            Request::Phase(phase) => bail!("{phase} needs the life cycle's own data"),
            Request::Finish => {
                let summary = Summary {
                    peak_resident_bytes: process::peak_resident_bytes()?,
                    checkpoints: engine.checkpoints().map(|all| all - load_checkpoints),
                };
                bench.check(&engine)?;
                reply(Ok(summary))?;
            }
        }
    }
    Ok(())
}
