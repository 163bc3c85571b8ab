//! The mapping of a real log, and its handler of `SIGBUS`. Each test has a process of its own.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, mem, ptr};

use pentimento::{Db, DbBuilder, Durability};

use crate::support::*;

const IS_CHILD: &str = "PENTIMENTO_TEST_IS_CHILD";
/// The status of a child whose temporary directory is on a file system that is never mapped.
const UNSUPPORTED: i32 = 77;
const OWN_HANDLER_RAN: i32 = 42;

/// Runs `body` as the calling test in a new process, and returns how that ended.
fn in_a_child(test: &str, body: impl FnOnce(&Path)) -> Option<ExitStatus> {
    if let Some(dir) = std::env::var_os(IS_CHILD) {
        body(dir.as_ref());
        std::process::exit(0);
    }
    let (dir, mut command) =
        (tempfile::tempdir().unwrap(), Command::new(std::env::current_exe().unwrap()));
    command
        .args(["--exact", &format!("mapped_log::{test}"), "--nocapture"])
        .env(IS_CHILD, dir.path());
    Some(command.status().unwrap()).filter(|status| status.code() != Some(UNSUPPORTED))
}

fn succeeds_in_a_child(test: &str, body: impl FnOnce(&Path)) {
    in_a_child(test, body).inspect(|status| assert!(status.success(), "{status}"));
}

fn log_of(dir: &Path) -> PathBuf {
    dir.canonicalize().unwrap().join("segment-00000001.log")
}

fn is_mapped(dir: &Path) -> bool {
    fs::read_to_string("/proc/self/maps").unwrap().contains(log_of(dir).to_str().unwrap())
}

/// A database that has had enough small commits to map its log.
fn busy(builder: DbBuilder, dir: &Path) -> Db {
    let db = builder.durability(Durability::Buffered).open(dir).unwrap();
    numbered(100).iter().for_each(|key| put(&db, key, "v").unwrap());
    db
}

fn mapped(dir: &Path) -> Db {
    // SAFETY: zeros are a valid `statfs`, and both pointers are valid.
    let kind = unsafe {
        let mut status: libc::statfs = mem::zeroed();
        let path = std::ffi::CString::new(dir.to_str().unwrap()).unwrap();
        assert_eq!(libc::statfs(path.as_ptr(), &mut status), 0);
        status.f_type
    };
    if ![libc::EXT4_SUPER_MAGIC, libc::TMPFS_MAGIC, libc::OVERLAYFS_SUPER_MAGIC].contains(&kind) {
        std::process::exit(UNSUPPORTED);
    }
    let db = busy(Db::builder(), dir);
    assert!(is_mapped(dir));
    db
}

/// Makes every store to the log fault, as a file system that has shut down would. Then commits, and
/// shows that the commit was written.
fn commits_after_losing_the_pages(db: &Db, dir: &Path) {
    // The second commit meets a mapping that has faulted already.
    for key in ["first", "second"] {
        fs::File::options().write(true).open(log_of(dir)).unwrap().set_len(0).unwrap();
        put(db, key, "after the cut").unwrap();
        let log = fs::read(log_of(dir)).unwrap();
        assert!(log.windows(key.len()).any(|bytes| bytes == key.as_bytes()));
    }
}

/// Takes a handler's address with its flags, and gives the address of the one before.
fn swap_handler(new: Option<(usize, c_int)>) -> usize {
    // SAFETY: zeros are a valid `sigaction`, and the callers pass a handler with one parameter.
    unsafe {
        let (mut action, mut old): (libc::sigaction, libc::sigaction) = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = new.unwrap_or_default();
        libc::sigaction(libc::SIGBUS, new.map_or(ptr::null(), |_| &raw const action), &mut old);
        old.sa_sigaction
    }
}

fn install_own_handler() {
    extern "C" fn exit(_: c_int) {
        // SAFETY: this has no preconditions.
        unsafe { libc::_exit(OWN_HANDLER_RAN) }
    }
    swap_handler(Some((exit as extern "C" fn(c_int) as usize, 0)));
}

/// Stores to the program's own mapping of an empty file.
fn fault_elsewhere() {
    use std::os::fd::AsRawFd;
    let file = tempfile::tempfile().unwrap();
    // SAFETY: the store raises `SIGBUS`, which ends the process.
    unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        let (access, kind) = (libc::PROT_WRITE, libc::MAP_SHARED);
        let memory = libc::mmap(ptr::null_mut(), 1, access, kind, file.as_raw_fd(), 0);
        memory.cast::<u8>().write_volatile(1);
    }
}

#[test]
fn a_store_that_faults_is_written_instead() {
    succeeds_in_a_child("a_store_that_faults_is_written_instead", |dir| {
        commits_after_losing_the_pages(&mapped(dir), dir);
    });
}

#[test]
fn a_thread_that_blocks_the_signal_never_stores() {
    succeeds_in_a_child("a_thread_that_blocks_the_signal_never_stores", |dir| {
        let db = mapped(dir);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // SAFETY: zeros are a valid set of signals, and only this thread's mask changes.
                unsafe {
                    let mut all = mem::zeroed();
                    libc::sigfillset(&mut all);
                    libc::pthread_sigmask(libc::SIG_BLOCK, &all, ptr::null_mut());
                }
                commits_after_losing_the_pages(&db, dir);
            });
        });
    });
}

#[test]
fn another_fault_reaches_the_programs_handler() {
    let status = in_a_child("another_fault_reaches_the_programs_handler", |dir| {
        install_own_handler();
        let _db = mapped(dir);
        fault_elsewhere();
    });
    status.inspect(|status| assert_eq!(status.code(), Some(OWN_HANDLER_RAN)));
}

#[test]
fn another_fault_kills_a_program_with_no_handler() {
    let status = in_a_child("another_fault_kills_a_program_with_no_handler", |dir| {
        swap_handler(Some((libc::SIG_DFL, 0)));
        let _db = mapped(dir);
        fault_elsewhere();
    });
    status.inspect(|status| assert_eq!(status.signal(), Some(libc::SIGBUS)));
}

#[test]
fn a_handler_that_runs_only_once_is_followed_by_the_default_action() {
    let status =
        in_a_child("a_handler_that_runs_only_once_is_followed_by_the_default_action", |dir| {
            extern "C" fn run_once(_: c_int) {
                static HAS_RUN: AtomicBool = AtomicBool::new(false);
                if HAS_RUN.swap(true, Ordering::Relaxed) {
                    std::process::abort();
                }
            }
            swap_handler(Some((run_once as extern "C" fn(c_int) as usize, libc::SA_RESETHAND)));
            let _db = mapped(dir);
            fault_elsewhere();
        });
    status.inspect(|status| assert_eq!(status.signal(), Some(libc::SIGBUS)));
}

#[test]
fn nothing_is_mapped_once_the_program_has_replaced_the_handler() {
    succeeds_in_a_child("nothing_is_mapped_once_the_program_has_replaced_the_handler", |dir| {
        mapped(dir).close().unwrap();
        assert!(!is_mapped(dir));
        install_own_handler();
        let other = &dir.join("other");
        let db = busy(Db::builder(), other);
        assert!(!is_mapped(other));
        commits_after_losing_the_pages(&db, other);
    });
}

#[test]
fn signals_are_left_alone_on_request_and_by_synced_commits() {
    succeeds_in_a_child("signals_are_left_alone_on_request_and_by_synced_commits", |dir| {
        let before = swap_handler(None);
        let db = busy(Db::builder().map_log(false), dir);
        let synced = Db::open(dir.join("synced")).unwrap();
        numbered(50).iter().for_each(|key| put(&synced, key, "v").unwrap());
        assert_eq!((is_mapped(dir), swap_handler(None)), (false, before));
        db.close().unwrap();
    });
}
