//! Telling damage from a torn tail.

use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pentimento_base::{Durability, Error, ErrorKind};
use pentimento_wal::fs::{CallKind, Fault, SimFileSystem};
use pentimento_wal::{LogContents, LogOptions, Recovery, Start};
use twox_hash::XxHash3_64;

use crate::support::*;

const PAYLOAD_BYTES: usize = 40;
const FRAME_BYTES: usize = FRAME_HEADER_BYTES + PAYLOAD_BYTES;

fn history(commits: u8) -> Vec<Vec<u8>> {
    (1..=commits).map(|byte| vec![byte; PAYLOAD_BYTES]).collect()
}

/// Where a segment's frame begins, counting from zero.
fn frame_offset(index: usize) -> usize {
    SEGMENT_HEADER_BYTES + index * FRAME_BYTES
}

/// A log of three frames to a segment, left as by a killed process or closed.
fn written(commits: u8, durability: Durability, close: bool) -> SimFileSystem {
    let (fs, log) = new_log(frame_offset(3) as u64);
    for payload in history(commits) {
        commit(&log, &payload, durability).unwrap();
    }
    if close {
        log.close().unwrap();
    }
    fs
}

#[track_caller]
fn assert_corrupt(fs: &SimFileSystem, path: &Path) {
    let before = fs.files();
    assert_blames(&scan(fs).unwrap_err(), path);
    assert_eq!(fs.files(), before);
}

#[test]
fn a_last_frame_cut_or_garbled_at_any_byte_is_dropped_and_the_log_goes_on() {
    let fs = written(5, SYNC, false);
    for at in frame_offset(1)..frame_offset(2) {
        let cut = altered(&fs, &path_of(2), |bytes| bytes.truncate(at));
        let garbled = altered(&fs, &path_of(2), |bytes| bytes[at] ^= 0xff);
        for fs in [cut, garbled] {
            assert_eq!(commit(&reopen(&fs), b"new", SYNC).unwrap(), 5);
            assert_eq!(replay(&fs.power_cut()), [history(4), vec![b"new".into()]].concat());
        }
    }
}

#[test]
fn damage_that_a_later_frame_shows_was_synced_is_corruption() {
    let fs = written(5, SYNC, false);
    // The header, then the first of the newest segment's two frames.
    for at in (0..48).chain(frame_offset(0)..frame_offset(1)) {
        assert_corrupt(&altered(&fs, &path_of(2), |bytes| bytes[at] ^= 1), &path_of(2));
    }
}

#[test]
fn a_flush_is_recorded_by_the_next_frame() {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    for payload in history(3) {
        commit(&log, &payload, BUFFERED).unwrap();
    }
    log.flush().unwrap();
    commit(&log, b"witness", BUFFERED).unwrap();
    let wipe = |bytes: &mut Vec<u8>| bytes[frame_offset(1)..frame_offset(3)].fill(0);
    assert_corrupt(&altered(&fs, &path_of(1), wipe), &path_of(1));
}

#[test]
fn frames_behind_a_hole_in_the_unsynced_tail_never_come_back() {
    let fs =
        altered(&written(8, BUFFERED, false), &path_of(1), |bytes| bytes[frame_offset(1)] ^= 1);
    let log = reopen(&fs);
    assert_eq!(commit(&log, &history(2)[1], SYNC).unwrap(), 2);
    assert_eq!(replay(&fs.power_cut()), history(2));
}

#[test]
fn a_frame_is_valid_only_at_its_own_offset_in_its_own_file() {
    let (ours, theirs) = (written(1, BUFFERED, false), written(2, SYNC, false));
    let foreign = &theirs.read_file(path_of(1)).unwrap()[frame_offset(1)..frame_offset(2)];
    assert_eq!(replay(&altered(&ours, &path_of(1), |bytes| bytes.extend(foreign))), history(1));

    // If the moved frame counted, it would show that the damaged one had been synced.
    let shifted = altered(&theirs, &path_of(1), |bytes| bytes.insert(frame_offset(0) + 1, 0xaa));
    assert_eq!(replay(&shifted), history(0));
}

#[test]
fn after_a_clean_close_any_flipped_bit_is_reported_or_in_a_mark() {
    let fs = written(8, BUFFERED, true);
    for (path, bytes) in fs.files() {
        for bit in 0..bytes.len() * 8 {
            let flipped = altered(&fs, &path, |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
            if (48..SEGMENT_HEADER_BYTES).contains(&(bit / 8)) {
                assert_eq!(replay(&flipped), history(8));
            } else {
                assert_corrupt(&flipped, &path);
            }
        }
    }
}

#[test]
fn after_a_clean_close_any_shortening_is_reported() {
    let fs = written(8, BUFFERED, true);
    for (path, bytes) in fs.files() {
        for size in 0..bytes.len() {
            assert_corrupt(&altered(&fs, &path, |bytes| bytes.truncate(size)), &path);
        }
    }
}

#[test]
fn an_older_segment_shortened_at_a_frame_boundary_is_reported_after_a_kill() {
    let fs = written(4, SYNC, false);
    let shortened = altered(&fs, &path_of(1), |bytes| bytes.truncate(frame_offset(2)));
    assert_corrupt(&shortened, &path_of(1));
}

#[test]
fn a_removed_segment_is_reported_even_the_newest() {
    let reopened = written(2, BUFFERED, false);
    drop(reopen(&reopened));
    for fs in [written(8, BUFFERED, true), written(8, SYNC, false), reopened] {
        for path in fs.files().keys() {
            let fs = fs.copy();
            fs.remove_file(path);
            assert_corrupt(&fs, path);
        }
    }
}

#[test]
fn a_log_that_does_not_begin_where_its_owner_says_is_corruption() {
    let start = Start { segment: 2, sequence: 3 };
    let error = Recovery::scan(written(8, SYNC, true).root(), start).unwrap_err();
    assert_blames(&error, &path_of(2));
}

#[test]
fn creating_a_log_never_replaces_one_with_frames() {
    let fs = written(1, SYNC, true);
    let error = create_with(&fs, LogOptions::new(4096), Published::default()).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Corruption);
    assert_eq!(replay(&fs), history(1));
}

#[test]
fn keeping_only_the_newer_segment_s_data_leaves_a_prefix_with_every_synced_commit() {
    for (durability, survivors) in [(BUFFERED, 0), (SYNC, 5)] {
        let image = written(5, durability, false).power_cut_keeping(|path| path == path_of(2));
        assert_eq!(replay(&image), history(survivors));
    }
}

#[test]
fn a_newer_format_is_told_from_a_damaged_version() {
    let fs = written(4, SYNC, true);
    assert_corrupt(&altered(&fs, &path_of(2), |bytes| bytes[8] = 2), &path_of(2));
    let newer = altered(&fs, &path_of(2), |bytes| {
        bytes[8] = 2;
        let checksum = XxHash3_64::oneshot(&bytes[..12]) as u32;
        bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
    });
    assert_eq!(scan(&newer).unwrap_err().kind(), ErrorKind::UnsupportedFormat);
}

#[test]
fn a_failed_read_is_never_the_end_of_the_log() {
    let fs = written(8, BUFFERED, false);
    let counted = fs.copy();
    scan(&counted).unwrap();
    for call in 0..counted.calls() {
        let fs = fs.copy();
        fs.fail_at(call, Fault::Io);
        assert_eq!(scan(&fs).unwrap_err().kind(), ErrorKind::Io);
        assert_eq!(replay(&fs), history(8));
    }
}

#[test]
fn replay_writes_nothing_even_with_a_torn_tail() {
    let fs = altered(&written(5, BUFFERED, false), &path_of(2), |bytes| _ = bytes.pop());
    fs.before_call(|call| assert!(!CallKind::writes(call.kind), "{call:?}"));
    assert_eq!(replay(&fs), history(4));
}

#[test]
fn a_sealed_segment_damaged_while_open_is_not_served() {
    let fs = written(3, SYNC, true);
    let log = reopen(&fs);
    let oldest = log.sealed_segments().unwrap()[0];
    fs.write_file(path_of(1), &fs.read_file(path_of(1)).unwrap()[..frame_offset(2)]);
    assert_eq!(log.read_segment(&oldest).unwrap_err().kind(), ErrorKind::Corruption);
    fs.remove_file(path_of(1));
    assert_eq!(log.read_segment(&oldest).unwrap_err().kind(), ErrorKind::Corruption);
}

#[test]
fn reading_the_contents_lists_each_damaged_file_and_every_valid_frame() {
    let fs = altered(&written(14, SYNC, true), &path_of(1), |bytes| bytes[frame_offset(1)] ^= 1);
    let fs = altered(&fs, &path_of(2), |bytes| bytes[0] ^= 1);
    fs.remove_file(path_of(4));
    for start in [Some(Start::FIRST), None] {
        let contents = LogContents::read(fs.root(), start).unwrap();
        let damaged: Vec<_> = contents.damage().iter().map(|damage| &*damage.path).collect();
        assert_eq!(damaged, [path_of(1), path_of(2), path_of(4)]);
        assert_eq!(contents.intact_through(), 1);
        let expected = [1, 3, 4, 5, 6, 7, 8, 9, 13, 14];
        assert_eq!(valid_frames(&contents), expected.map(|it| (it, vec![it as u8; PAYLOAD_BYTES])));
    }
}

fn valid_frames(contents: &LogContents) -> Vec<(u64, Vec<u8>)> {
    let mut found = Vec::new();
    let visited = contents.for_each_segment(|segment| {
        found.extend(segment.valid_frames().map(|it| (it.sequence, it.payload.to_vec())));
        Ok(())
    });
    visited.map(|()| found).unwrap()
}

fn read_contents(fs: &SimFileSystem) -> (LogContents, Vec<u64>) {
    let contents = LogContents::read(fs.root(), Some(Start::FIRST)).unwrap();
    let found = valid_frames(&contents).into_iter().map(|(sequence, _)| sequence).collect();
    (contents, found)
}

/// One unsealed segment of these payloads.
fn one_segment(
    payloads: impl IntoIterator<Item = Vec<u8>>,
    durability: Durability,
) -> SimFileSystem {
    let (fs, log) = new_log(LARGE_SEGMENT_BYTES);
    payloads.into_iter().for_each(|payload| _ = commit(&log, &payload, durability).unwrap());
    fs
}

#[test]
fn reading_the_contents_finds_the_frames_of_a_segment_whose_salt_is_lost() {
    let fs = one_segment(history(40), SYNC);
    for at in 32..40 {
        let (contents, found) =
            read_contents(&altered(&fs, &path_of(1), |bytes| bytes[at] ^= 0xff));
        assert_eq!((contents.damage().len(), found), (1, Vec::from_iter(1..=40)));
    }
    let wiped = altered(&fs, &path_of(1), |bytes| {
        bytes[..frame_offset(6) - 1].fill(0);
        bytes[frame_offset(20) + 40] ^= 1;
        bytes[frame_offset(30)..frame_offset(32)].fill(0xff);
    });
    assert_eq!(read_contents(&wiped).1, Vec::from_iter((7..=20).chain(22..=30).chain(33..=40)));
}

#[test]
fn without_the_salt_a_log_stored_as_a_value_is_not_taken_for_frames() {
    let inner = one_segment(history(30), BUFFERED).read_file(path_of(1)).unwrap();
    let fs = one_segment([inner.clone(), b"second".into(), b"third".into(), inner], BUFFERED);
    let damaged = altered(&fs, &path_of(1), |bytes| {
        bytes[..frame_offset(0) + FRAME_HEADER_BYTES].fill(0);
        bytes.pop();
    });
    assert_eq!(read_contents(&damaged).1, [2, 3]);

    let inner = one_segment(history(30), BUFFERED).read_file(path_of(1)).unwrap();
    let last = altered(&one_segment([inner], BUFFERED), &path_of(1), |bytes| bytes[..100].fill(0));
    assert_eq!(read_contents(&last).1, []);
}

#[test]
fn reading_the_contents_goes_past_a_sector_that_the_disk_will_not_give() {
    let fs = one_segment(history(200), SYNC);
    let (failing, reads) = (fs.clone(), AtomicUsize::new(0));
    // The file is read whole, and then a sector at a time.
    fs.before_call(move |call| {
        if call.kind == CallKind::Read && matches!(reads.fetch_add(1, Relaxed), 0 | 2) {
            failing.fail_at(call.index, Fault::Io);
        }
    });
    let (contents, found) = read_contents(&fs);
    assert_eq!(Vec::from_iter(contents.damage().iter().map(|it| it.error.kind())), [ErrorKind::Io]);
    assert_eq!(found, Vec::from_iter((1..=56).chain(114..=200)));
}

#[test]
fn a_torn_tail_is_measured_and_zeros_written_ahead_are_none() {
    assert_eq!(scan(&one_segment(history(5), SYNC)).unwrap().torn_tail(), None);
    let fs = altered(&written(5, BUFFERED, false), &path_of(1), |it| it[frame_offset(1)] ^= 1);
    let tail = scan(&fs).unwrap().torn_tail().unwrap();
    assert_eq!((&tail.path, tail.offset), (&path_of(1), frame_offset(1) as u64));
    assert_eq!((tail.bytes, tail.whole_frames), (4 * FRAME_BYTES as u64, 3));
}

fn assert_blames(error: &Error, path: &Path) {
    assert_eq!(error.kind(), ErrorKind::Corruption, "{error}");
    assert!(error.to_string().starts_with(&format!("log file {path:?} ")), "{error}");
}
