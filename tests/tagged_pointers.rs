//! The engine under an allocator that tags the top byte of its pointers, as Android's does. Only
//! 64-bit ARM ignores that byte, so elsewhere use `.ci/emulate arm --test tagged_pointers`.
#![cfg(all(target_arch = "aarch64", target_os = "linux"))]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_int, c_ulong};
use std::sync::Once;

use pentimento::Db;

const PR_SET_TAGGED_ADDR_CTRL: c_int = 55;
const PR_TAGGED_ADDR_ENABLE: c_ulong = 1;

unsafe extern "C" {
    fn prctl(option: c_int, ...) -> c_int;
}

/// Aborts if a block comes back without its tag, which memory-tagging hardware would also refuse.
struct Tagging;

#[global_allocator]
static ALLOCATOR: Tagging = Tagging;

fn tagged(address: usize) -> usize {
    address | (0x80 | address >> 4 & 0x7f) << 56
}

// SAFETY: every block is the system's, and the processor ignores the byte that differs.
unsafe impl GlobalAlloc for Tagging {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        static ALLOW_TAGS_IN_SYSTEM_CALLS: Once = Once::new();
        ALLOW_TAGS_IN_SYSTEM_CALLS.call_once(|| {
            let unused: c_ulong = 0;
            // SAFETY: it sets a flag of this thread, which later threads inherit.
            unsafe {
                prctl(PR_SET_TAGGED_ADDR_CTRL, PR_TAGGED_ADDR_ENABLE, unused, unused, unused)
            };
        });
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        if block.is_null() { block } else { block.map_addr(tagged) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let plain = block.map_addr(|address| address << 8 >> 8);
        if tagged(plain.addr()) != block.addr() {
            std::process::abort();
        }
        // SAFETY: the caller's promise, and this is the pointer that the system gave.
        unsafe { System.dealloc(plain, layout) };
    }
}

/// The longest keys, and the hash index at some of its sizes, come from the global allocator.
#[test]
fn rows_are_found_while_a_table_grows_and_shrinks() {
    assert_ne!(std::ptr::from_ref(&*std::hint::black_box(Box::new(0))).addr() >> 56, 0);
    let key = |row: u32| row.to_be_bytes().repeat(if row.is_multiple_of(100) { 5000 } else { 1 });
    let db = Db::builder().manual_maintenance().in_memory();
    let table = db.table("t").unwrap();
    for row in 0..10_000 {
        table.put(key(row), row.to_le_bytes()).unwrap();
        assert_eq!(table.get(key(row / 2)).unwrap().unwrap(), (row / 2).to_le_bytes()[..]);
    }
    for row in 0..10_000 {
        assert_eq!(table.get(key(row)).unwrap().unwrap(), row.to_le_bytes()[..]);
        table.delete(key(row)).unwrap();
        db.collect_garbage();
        assert_eq!(table.get(key(row)).unwrap(), None);
    }
}
