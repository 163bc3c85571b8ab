//! Makes a mutated file's checksums right again, so that the decoders behind them see the mutation.
//! Written from the format pages in `docs/`, and sharing no code with the engine.
//!
//! A checksum field that is all zeros is left alone, which lets the fuzzer reach the refusals too.

use twox_hash::XxHash3_64;

const PREAMBLE_BYTES: usize = 16;

fn number(file: &[u8], at: usize, width: usize) -> usize {
    file[at..at + width].iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

fn set(file: &mut [u8], at: usize, width: usize, checksum: u64) {
    if number(file, at, width) != 0 {
        file[at..at + width].copy_from_slice(&checksum.to_le_bytes()[..width]);
    }
}

/// Sets the CRC-32 in the last four bytes.
fn set_trailer(covered: &mut [u8]) {
    if let Some(at) = covered.len().checked_sub(4) {
        set(covered, at, 4, crc32fast::hash(&covered[..at]).into());
    }
}

pub fn fix_manifest(file: &mut [u8]) {
    if let Some((preamble, body)) = file.split_at_mut_checked(PREAMBLE_BYTES) {
        set_trailer(preamble);
        set_trailer(body);
    }
}

pub fn fix_data_file(file: &mut [u8], file_number: u64) {
    const FOOTER_BYTES: usize = 12;
    const HEADER_BYTES: usize = 17;
    let Some(end) = file.len().checked_sub(FOOTER_BYTES).filter(|&end| end >= PREAMBLE_BYTES)
    else {
        return;
    };
    set_trailer(&mut file[..PREAMBLE_BYTES]);
    set_trailer(&mut file[end..]);
    let mut at = PREAMBLE_BYTES;
    while at + HEADER_BYTES <= end {
        let length = number(file, at + 8, 4);
        if length < HEADER_BYTES + 4 || length > end - at {
            at += 1;
            continue;
        }
        let stamped = [&file_number.to_le_bytes(), &(at as u64).to_le_bytes(), &file[at..at + 13]];
        set(file, at + 13, 4, XxHash3_64::oneshot(&stamped.concat()));
        set_trailer(&mut file[at..at + length]);
        at += length;
    }
}

pub fn fix_segment(file: &mut [u8]) {
    const FRAMES_OFFSET: usize = 64;
    const HEADER_BYTES: usize = 32;
    if file.len() < FRAMES_OFFSET {
        return;
    }
    let salt = number(file, 32, 8) as u64;
    set(file, 12, 4, XxHash3_64::oneshot(&file[..12]));
    set(file, 40, 8, XxHash3_64::oneshot(&file[..40]));
    set(file, 60, 4, XxHash3_64::oneshot_with_seed(salt, &file[48..60]));
    let mut at = FRAMES_OFFSET;
    while at + HEADER_BYTES <= file.len() {
        let (payload, length) = (at + HEADER_BYTES, number(file, at + 8, 8));
        if length > file.len() - payload {
            at += 1;
            continue;
        }
        set(file, at + 4, 4, XxHash3_64::oneshot(&file[payload..payload + length]));
        let stamped = [&salt.to_le_bytes(), &(at as u64).to_le_bytes(), &file[at + 4..payload]];
        set(file, at, 4, XxHash3_64::oneshot(&stamped.concat()));
        at = payload + length;
    }
}
