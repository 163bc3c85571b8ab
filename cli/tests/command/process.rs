//! The command among terminals, pipes, signals and failing disks.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::{Child, Command};
use std::thread;

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use rustix::pty::{self, OpenptFlags};

use crate::rescue::damage;
use crate::support::{Ran, Scratch, line, rows};

/// What a terminal receives from a command's standard output or standard error.
fn on_terminal(mut command: Command, attach: fn(&mut Command, File) -> &mut Command) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    let child = attach(&mut command, terminal.into()).env("TERM", "xterm").spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // A terminal that has been closed gives an error instead of an end.
    File::from(screen).read_to_end(&mut shown).unwrap_err();
    Ran::wait(child).ok();
    String::from_utf8(shown).unwrap()
}

#[test]
fn control_characters_never_reach_a_terminal() {
    let row = r#"{"table":"\u001bt","key":"k\u0007","value":"é\u009b\u007f\u202e\r\\"}"#;
    let scratch = Scratch::with(row);
    let value = r"é\u{9b}\x7f\u{202e}\r\\";
    for (args, shown) in [
        ("tables db", r"\x1bt"),
        ("get db \x1bt k\x07", value),
        ("scan db \x1bt", &format!("k\\x07\t{value}")),
        ("dump db", row),
    ] {
        assert_eq!(on_terminal(scratch.command(args), Command::stdout), format!("{shown}\r\n"));
    }
}

#[test]
fn progress_shows_on_a_terminal() {
    let scratch = Scratch::new();
    scratch.write("input", rows(10));
    assert!(on_terminal(scratch.command("load db input"), Command::stderr).contains("loading"));
}

#[test]
fn a_closed_pipe_is_quiet_but_hides_no_damage() {
    let scratch = Scratch::with(&rows(2000));
    let unread = |args| {
        let (_, closed) = io::pipe().unwrap();
        Ran::wait(scratch.command(args).stdout(closed).spawn().unwrap())
    };
    for args in ["dump db", "scan db t", "get db t 00000000", "tables db", "stats db"] {
        unread(args).ok();
    }
    damage(&scratch);
    unread("verify db").fails(4, "is damaged");
}

#[test]
fn a_full_disk_fails_a_dump() {
    let scratch = Scratch::with(&rows(1));
    let full = File::options().write(true).open("/dev/full").unwrap();
    let child = scratch.command("dump db").stdout(full).spawn().unwrap();
    Ran::wait(child).fails(5, "No space left");
}

#[test]
fn a_file_that_can_be_read_only_once_loads() {
    let scratch = Scratch::new();
    scratch.feed("load db /dev/stdin", line("k", "v")).ok();
    assert_eq!(scratch.run("dump db").ok(), line("k", "v"));
}

#[test]
fn a_signal_ends_a_load_that_waits_for_input() {
    let scratch = Scratch::new();
    let mut child = scratch.spawn("load db -");
    let mut input = child.stdin.take().unwrap();
    // More than a pipe holds, so the command is reading by the time that this returns.
    input.write_all(rows(20_000).as_bytes()).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    Ran::wait(child).fails(130, "nothing was loaded");
    assert!(scratch.files(".").is_empty());
}

/// Disturbs a load that has committed something, again if it won the race and finished. Returns
/// the run, the number of rows that it says it committed, and the database's dump.
fn cut_short(disturb: impl Fn(&Child)) -> (Ran, usize, String) {
    let dump = rows(100_000);
    for _ in 0..10 {
        let scratch = Scratch::new();
        scratch.write("input", &dump);
        let mut child = scratch.spawn("load db input --memory-budget 1MiB");
        let has_data = || {
            let mut files = scratch.path("db").read_dir().into_iter().flatten().flatten();
            files.any(|file| file.path().extension().is_some_and(|ending| ending == "data"))
        };
        while child.try_wait().unwrap().is_none() {
            if has_data() {
                disturb(&child);
                break;
            }
            thread::yield_now();
        }
        let ran = Ran::wait(child);
        if let Some((_, rest)) = ran.stderr().split_once("; committed ") {
            let committed = rest.split(' ').next().unwrap().parse().unwrap();
            return (ran, committed, scratch.run("dump db").ok().to_owned());
        }
        ran.ok();
    }
    panic!("no load was cut short");
}

#[test]
fn a_signal_stops_a_load_at_the_line_that_it_names() {
    let (ran, committed, dump) =
        cut_short(|child| kill_process(Pid::from_child(child), Signal::TERM).unwrap());
    ran.fails(143, &format!("of 100000 rows, through line {committed};"));
    assert!(dump == rows(committed));
}

#[test]
fn a_failed_write_stops_a_load_with_what_it_names_intact() {
    let (ran, committed, dump) = cut_short(|child| {
        let no_room = Rlimit { current: Some(0), maximum: Some(0) };
        prlimit(Some(Pid::from_child(child)), Resource::Fsize, no_room).unwrap();
    });
    ran.fails(5, "File too large").fails(5, &format!("through line {committed}"));
    assert!(dump.starts_with(&rows(committed)));
}
