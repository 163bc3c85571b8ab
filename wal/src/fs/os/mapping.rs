//! Writing to a file through a shared mapping on Linux, where a failed store is reported and does
//! not kill the process.
//!
//! The system answers a store that it cannot serve with `SIGBUS`: the file was cut short, or its
//! file system is full or has shut down. The first mapping therefore installs a handler. If the
//! fault is in the mapping that its thread is storing to, the handler puts plain memory in that
//! mapping's place, so that the store can end, and the store then says that it failed. Every other
//! `SIGBUS` goes to the handler that was there before.
//!
//! # Invariants
//!
//! 1. A mapping's memory is touched only by [`Region::store`], through raw pointers, because other
//!    processes can change it.
//! 2. `STORE_IN_PROGRESS` names a mapping exactly while its thread is copying to it.
//! 3. No mapping is made once the program has replaced the handler, and a thread that blocks
//!    `SIGBUS` at its first store never stores, as the system would kill it at a fault.
#![allow(unsafe_code)]

use std::cell::OnceCell;
use std::ffi::{c_int, c_void};
use std::fmt::Debug;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicUsize, compiler_fence};
use std::sync::{Arc, OnceLock};
use std::{mem, ptr};

use libc::{MAP_FAILED, PROT_READ, PROT_WRITE, SIGBUS, siginfo_t};

use crate::fs::Mapping;

/// The magic numbers of ext4, XFS, Btrfs, tmpfs and overlayfs. On these, reads, writes and mappings
/// share one cache, which outlives the process and which `fdatasync` writes.
const COHERENT_FILE_SYSTEMS: [u32; 5] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994, 0x794c_7630];

type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

/// The mapping that a thread is storing to. The handler clears `bytes` to report a fault.
struct StoreInProgress {
    memory: AtomicPtr<c_void>,
    bytes: AtomicUsize,
}

thread_local! {
    // It has neither an initialiser nor a destructor, so the handler's access runs no code of ours.
    static STORE_IN_PROGRESS: StoreInProgress =
        const { StoreInProgress { memory: AtomicPtr::new(ptr::null_mut()), bytes: AtomicUsize::new(0) } };
    static BLOCKS_SIGBUS: OnceCell<bool> = const { OnceCell::new() };
}

/// What `SIGBUS` did before the handler was installed.
static EARLIER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

/// Whether the handler is the process's. The first call installs it.
fn has_handler() -> bool {
    static INSTALLED_HANDLER: OnceLock<usize> = OnceLock::new();
    *INSTALLED_HANDLER.get_or_init(install_handler) == swap_action(None).sa_sigaction
}

/// Gives the action for `SIGBUS`, and replaces it if there is a `new` one.
fn swap_action(new: Option<&libc::sigaction>) -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and both pointers are valid or null.
    unsafe {
        let mut old = mem::zeroed();
        libc::sigaction(SIGBUS, new.map_or(ptr::null(), ptr::from_ref), &mut old);
        old
    }
}

/// Returns the handler's address.
fn install_handler() -> usize {
    let mut action = *EARLIER_ACTION.get_or_init(|| swap_action(None));
    action.sa_sigaction = on_sigbus as Handler as usize;
    // The earlier handler may be there to report a stack overflow, and so needs the other stack.
    action.sa_flags = action.sa_flags & !libc::SA_RESETHAND | libc::SA_SIGINFO | libc::SA_ONSTACK;
    swap_action(Some(&action));
    action.sa_sigaction
}

extern "C" fn on_sigbus(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the system passes a valid `info`, which has an address if its code is positive.
    let fault = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr()) };
    if fault.is_some_and(|address| STORE_IN_PROGRESS.with(|storing| storing.recover(address))) {
        return;
    }
    let Some(earlier) = EARLIER_ACTION.get() else { return };
    // A handler that asked to run only once counts on the default action after it.
    if earlier.sa_flags & libc::SA_RESETHAND != 0 {
        let mut default = *earlier;
        default.sa_sigaction = libc::SIG_DFL;
        swap_action(Some(&default));
    }
    // SAFETY: the flags say which kind of function the earlier handler is, and a handler may call
    // `raise`.
    unsafe {
        match earlier.sa_sigaction {
            libc::SIG_IGN if fault.is_none() => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                swap_action(Some(earlier));
                libc::raise(signal);
            }
            handler if earlier.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
}

impl StoreInProgress {
    /// Returns whether the fault at `address` was this store's, which can now go on.
    fn recover(&self, address: *mut c_void) -> bool {
        let (memory, bytes) = (self.memory.load(Relaxed), self.bytes.load(Relaxed));
        if address.addr().wrapping_sub(memory.addr()) >= bytes {
            return false;
        }
        self.bytes.store(0, Relaxed);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
        // SAFETY: by invariants 1 and 2, this replaces a mapping that only the interrupted store
        // uses. On Linux `mmap` is a bare system call, which a handler may make.
        unsafe { libc::mmap(memory, bytes, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED }
    }
}

fn blocks_sigbus() -> bool {
    // SAFETY: zeros are a valid set of signals, and with no new mask the call only fills it in.
    unsafe {
        let mut mask = mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut mask);
        libc::sigismember(&mask, SIGBUS) != 0
    }
}

#[derive(Debug)]
pub struct OsMapping<F> {
    file: Arc<F>,
    region: Option<Region>,
}

/// Mapped memory, which is unmapped when this is dropped.
#[derive(Debug)]
struct Region {
    memory: *mut c_void,
    bytes: usize,
    /// Where `memory` starts in the file.
    offset: u64,
    has_faulted: bool,
}

// SAFETY: mapped memory belongs to the process, and this is its only owner.
unsafe impl Send for Region {}

impl<F: AsFd> OsMapping<F> {
    /// A mapping that covers nothing yet, unless the file is not safe to map.
    pub fn new(file: Arc<F>) -> Option<Self> {
        let kind = rustix::fs::fstatfs(&file).ok()?.f_type as u32;
        (COHERENT_FILE_SYSTEMS.contains(&kind) && has_handler())
            .then_some(Self { file, region: None })
    }
}

impl<F: AsFd + Debug + Send + Sync> Mapping for OsMapping<F> {
    fn cover(&mut self, range: Range<u64>) -> bool {
        self.region = None;
        self.region = has_handler().then(|| Region::map(&self.file, range)).flatten();
        self.region.is_some()
    }

    fn store(&mut self, parts: [&[u8]; 2], offset: u64) -> bool {
        self.region.as_mut().is_some_and(|region| region.store(parts, offset))
    }
}

impl Region {
    fn map(file: impl AsFd, range: Range<u64>) -> Option<Self> {
        // This is a multiple of the page size of every processor that Linux commonly runs on.
        const ALIGNMENT: u64 = 64 << 10;
        let offset = range.start - range.start % ALIGNMENT;
        let (start, bytes) = (offset.try_into().ok()?, (range.end - offset).try_into().ok()?);
        let (access, descriptor) = (PROT_READ | PROT_WRITE, file.as_fd().as_raw_fd());
        // SAFETY: the system chooses the address, so nothing else is replaced.
        let memory = unsafe {
            libc::mmap(ptr::null_mut(), bytes, access, libc::MAP_SHARED, descriptor, start)
        };
        if memory == MAP_FAILED {
            return None;
        }
        // This takes the page faults now, so that the stores need not wait for them. Linux before
        // 5.14 refuses the advice, which only costs time.
        // SAFETY: the range was just mapped, and the advice changes none of its bytes.
        unsafe { libc::madvise(memory, bytes, libc::MADV_POPULATE_WRITE) };
        Some(Self { memory, bytes, offset, has_faulted: false })
    }

    #[inline]
    fn store(&mut self, [first, second]: [&[u8]; 2], offset: u64) -> bool {
        let start = offset.checked_sub(self.offset).and_then(|at| usize::try_from(at).ok());
        let fits = |&at: &usize| at.saturating_add(first.len() + second.len()) <= self.bytes;
        let is_blocked = BLOCKS_SIGBUS.with(|blocks| *blocks.get_or_init(blocks_sigbus));
        let Some(start) = start.filter(|at| fits(at) && !is_blocked && !self.has_faulted) else {
            return false;
        };
        self.has_faulted = STORE_IN_PROGRESS.with(|storing| {
            storing.memory.store(self.memory, Relaxed);
            storing.bytes.store(self.bytes, Relaxed);
            compiler_fence(SeqCst);
            // SAFETY: both parts fit in the mapping, which no reference points into (invariant 1).
            unsafe {
                let to = self.memory.cast::<u8>().add(start);
                to.add(first.len()).copy_from_nonoverlapping(second.as_ptr(), second.len());
                // A frame's header goes last. A fault in a payload of zeros would otherwise leave a
                // valid frame in the file, though the store had failed.
                compiler_fence(SeqCst);
                to.copy_from_nonoverlapping(first.as_ptr(), first.len());
            }
            compiler_fence(SeqCst);
            let has_faulted = storing.bytes.load(Relaxed) == 0;
            storing.bytes.store(0, Relaxed);
            has_faulted
        });
        !self.has_faulted
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: `map` mapped this range, and nothing points into it (invariant 1).
        unsafe { libc::munmap(self.memory, self.bytes) };
    }
}
