//! Damage is never served, `verify` names it, and `salvage` saves the rest.

use std::ops::Range;
use std::path::{Path, PathBuf};

use pentimento_base::{Durability, ErrorKind, Timestamp};
use pentimento_storage::{Loss, Salvage, salvage, verify};
use pentimento_wal::fs::{CallKind, Fault, SimFileSystem};

use crate::rig::{Contents, DIR, Rig, key};

const MANIFEST: &str = "/srv/db/MANIFEST";
const OLDER: &str = "/srv/db/sorted-00000001.data";
const NEWER: &str = "/srv/db/sorted-00000002.data";

/// A closed database of two tables in two files, the newer overwriting and deleting rows.
fn database(rows: u32) -> (SimFileSystem, Contents) {
    let fs = SimFileSystem::new(0);
    let rig = Rig::open(&fs).unwrap();
    let (a, b) = (rig.table("a"), rig.table("b"));
    rig.fill(a, 0..rows, Some(&[1; 100]));
    rig.fill(b, 0..2, Some(b"b"));
    rig.storage.checkpoint().unwrap();
    rig.fill(a, 0..1, Some(b"newer"));
    rig.fill(a, 1..2, None);
    rig.storage.close().unwrap();
    // It holds nothing, so it cannot be damaged.
    fs.remove_file("/srv/db/pentimento.reserve");
    (fs, rig.contents().unwrap())
}

fn flip(fs: &SimFileSystem, path: impl AsRef<Path>, offset: usize) {
    let mut bytes = fs.read_file(&path).unwrap();
    bytes[offset] ^= 1 << (offset % 8);
    fs.write_file(path, bytes);
}

fn find(fs: &SimFileSystem, path: impl AsRef<Path>, text: &[u8]) -> usize {
    fs.read_file(path).unwrap().windows(text.len()).position(|window| window == text).unwrap()
}

fn salvaged(fs: &SimFileSystem) -> (Salvage, Contents) {
    let before = fs.files();
    let report = salvage(fs.shared(), DIR.as_ref(), "/saved".as_ref()).unwrap();
    assert!(fs.files().into_iter().filter(|(path, _)| path.starts_with(DIR)).eq(before));
    let contents = Rig::read_only(&fs.power_cut(), "/saved").unwrap().contents().unwrap();
    for (table, rows) in &report.tables {
        assert_eq!(contents[table].len() as u64, *rows);
    }
    (report, contents)
}

/// Each byte of each file flipped, each file cut at each length, and each file removed.
fn each_damage(sound: &SimFileSystem, mut judge: impl FnMut(SimFileSystem, PathBuf)) {
    for (path, bytes) in sound.files() {
        for offset in 0..bytes.len() {
            println!("{path:?} at {offset}");
            let (flipped, cut) = (sound.copy(), sound.copy());
            flip(&flipped, &path, offset);
            judge(flipped, path.clone());
            cut.write_file(&path, &bytes[..offset]);
            judge(cut, path.clone());
        }
        let fs = sound.copy();
        fs.remove_file(&path);
        judge(fs, path);
    }
}

#[test]
fn any_damage_gives_the_right_value_or_corruption_naming_the_file() {
    let (sound, expected) = database(40);
    each_damage(&sound, |fs, path| {
        let names_the_file = |error: pentimento_base::Error| {
            assert_eq!(error.kind(), ErrorKind::Corruption, "{error}");
            assert!(error.to_string().contains(&format!("{path:?}")), "{error}");
        };
        let damaged: Vec<_> = verify(fs.shared(), DIR.as_ref()).unwrap().damage;
        // The mark of an empty log segment says nothing that the manifest does not.
        let harmless = damaged.is_empty() && path.extension().is_some_and(|kind| kind == "log");
        assert!(harmless || damaged.len() == 1 && damaged[0].path == path, "{damaged:?}");

        let before = fs.files();
        let rig = match Rig::open(&fs) {
            Ok(rig) => rig,
            Err(error) => {
                assert!(fs.files() == before);
                return names_the_file(error);
            }
        };
        rig.contents().map_or_else(names_the_file, |contents| assert!(contents == expected));
        let (table, name) = &rig.tables()[0];
        for key in [0, 1, 2, 39].map(key) {
            let value = rig.get(*table, &key, Timestamp::MAX);
            value.map_or_else(names_the_file, |v| assert_eq!(v.as_ref(), expected[name].get(&key)));
        }
    });
}

#[test]
fn salvage_reports_every_row_that_it_does_not_save() {
    let (sound, expected) = database(40);
    each_damage(&sound, |fs, _| {
        let (report, contents) = salvaged(&fs);
        for (name, key) in expected.keys().flat_map(|name| (0..40).map(move |n| (name, key(n)))) {
            let covers = |loss: &Loss| match loss {
                Loss::File { .. } => true,
                Loss::Keys { table, from, to, .. } => {
                    table == name
                        && from.as_ref().is_none_or(|from| *from <= key)
                        && to.as_ref().is_none_or(|to| key <= *to)
                }
                _ => false,
            };
            let saved = contents[name].get(&key) == expected[name].get(&key);
            assert!(saved || report.losses.iter().any(covers), "{report:?}");
        }
    });
}

#[test]
fn one_bad_block_costs_only_its_own_rows() {
    let (fs, expected) = database(200);
    flip(&fs, OLDER, fs.read_file(OLDER).unwrap().len() / 2);
    let (report, contents) = salvaged(&fs);
    let [Loss::Keys { table, from: Some(from), to: Some(to), .. }] = &report.losses[..] else {
        panic!("{report:?}");
    };
    let mut rest = expected;
    rest.get_mut(table).unwrap().retain(|key, _| key <= from || key >= to);
    assert!(contents == rest && rest["a"].len() > 160);
    assert!(report.older_values_may_have_resurfaced());
}

#[test]
fn a_bad_footer_costs_nothing() {
    let (fs, expected) = database(200);
    flip(&fs, OLDER, fs.read_file(OLDER).unwrap().len() - 1);
    let (report, contents) = salvaged(&fs);
    assert!(report.damage.len() == 1 && report.losses.is_empty() && contents == expected);
}

#[test]
fn tables_and_rows_are_salvaged_without_a_manifest() {
    let (fs, expected) = database(200);
    fs.remove_file(MANIFEST);
    let (report, contents) = salvaged(&fs);
    assert_eq!(report.losses, [Loss::Manifest]);
    assert!(contents == expected);
}

#[test]
fn salvage_goes_on_past_a_lost_commit_and_names_the_table_that_it_created() {
    let fs = SimFileSystem::new(0);
    let rig = Rig::open(&fs).unwrap();
    let table = rig.table("accounts");
    rig.commit(&[(table, key(1), Some(b"kept".to_vec()))], Durability::Sync).unwrap();
    let (fs, log) = (fs.kill(), "/srv/db/segment-00000001.log");
    flip(&fs, log, find(&fs, log, b"accounts"));
    let (report, contents) = salvaged(&fs);
    assert_eq!(contents["salvaged-table-1"][&key(1)], b"kept");
    let losses: Vec<_> = report.losses.iter().map(Loss::to_string).collect();
    let name = "the name of the table now called \"salvaged-table-1\"";
    assert_eq!(losses, ["commit 1", "any commits from number 3 on", name]);
}

#[test]
fn verify_names_every_damaged_file_and_changes_none() {
    let (fs, _) = database(200);
    flip(&fs, OLDER, 5000);
    fs.remove_file(NEWER);
    fs.before_call(|call| assert!(!call.kind.writes()));
    let damage = verify(fs.shared(), DIR.as_ref()).unwrap().damage;
    assert!(damage.iter().map(|damage| &damage.path).eq([NEWER, OLDER].map(Path::new)));
}

#[test]
fn neither_backup_nor_compaction_passes_damage_on() {
    let (fs, _) = database(200);
    flip(&fs, OLDER, 5000);
    let rig = Rig::open(&fs).unwrap();
    assert_eq!(rig.storage.backup("/copy".as_ref()).unwrap_err().kind(), ErrorKind::Corruption);
    assert_eq!(Rig::read_only(&fs, "/copy").err().unwrap().kind(), ErrorKind::Corruption);
    assert_eq!(rig.storage.compact().unwrap_err().kind(), ErrorKind::Corruption);
    assert_eq!(rig.storage.stats().data_files, 2);
}

#[test]
fn a_newer_format_is_refused_with_the_files_untouched() {
    for path in [MANIFEST, OLDER, NEWER] {
        let (fs, _) = database(10);
        let mut bytes = fs.read_file(path).unwrap();
        bytes[8] += 1;
        let checksum = crc32fast::hash(&bytes[..12]);
        bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
        fs.write_file(path, bytes);
        fs.before_call(|call| assert!(!call.kind.writes()));
        let errors = [
            Rig::open(&fs).err(),
            verify(fs.shared(), DIR.as_ref()).err(),
            salvage(fs.shared(), DIR.as_ref(), "/saved".as_ref()).err(),
        ];
        assert!(errors.iter().all(|e| e.as_ref().unwrap().kind() == ErrorKind::UnsupportedFormat));
    }
}

/// The byte ranges of a file that each end in their own checksum, without their fixed headers.
fn checksummed_spans(path: &str, bytes: &[u8]) -> Vec<(usize, Range<usize>)> {
    if path == MANIFEST {
        return vec![(16, 16..bytes.len() - 4)];
    }
    let (mut spans, mut start) = (Vec::new(), 16);
    while start < bytes.len() - 12 {
        let length = u32::from_le_bytes(bytes[start + 8..][..4].try_into().unwrap()) as usize;
        spans.push((start, start + 17..start + length - 4));
        start += length;
    }
    spans
}

#[test]
fn nonsense_under_valid_checksums_causes_no_panic_or_hang() {
    let (sound, _) = database(80);
    let mut refused = 0;
    for seed in 0..3000 {
        println!("seed {seed}");
        let (fs, mut rng) = (sound.copy(), fastrand::Rng::with_seed(seed));
        let path = rng.choice([MANIFEST, OLDER, OLDER, NEWER]).unwrap();
        let mut bytes = fs.read_file(path).unwrap();
        let (start, body) = rng.choice(checksummed_spans(path, &bytes)).unwrap();
        let at = rng.usize(body.start.max(body.end.saturating_sub(200))..body.end);
        let byte = [0, 0xff, rng.u8(..)][rng.usize(..3)];
        bytes[at..body.end.min(at + rng.usize(1..10))].fill(byte);
        let checksum = crc32fast::hash(&bytes[start..body.end]);
        bytes[body.end..][..4].copy_from_slice(&checksum.to_le_bytes());
        fs.write_file(path, bytes);

        let salvaged = salvage(fs.shared(), DIR.as_ref(), "/saved".as_ref()).map(drop);
        let used = Rig::open(&fs).and_then(|rig| {
            for (table, _) in rig.tables() {
                rig.get(table, &key(rng.u32(..80)), Timestamp::MAX)?;
                rig.scan(table, (&[], Some(&key(70))), true, Timestamp::MAX)?;
            }
            rig.storage.compact().and_then(|()| rig.contents()).map(drop)
        });
        for error in [salvaged, used].into_iter().filter_map(Result::err) {
            assert_eq!(error.kind(), ErrorKind::Corruption, "{error}");
            refused += 1;
        }
    }
    assert!(refused > 1000);
}

#[test]
fn a_file_that_cannot_be_opened_is_an_error_and_no_damage() {
    let (sound, _) = database(10);
    for fault in [Fault::NoDescriptors, Fault::Io] {
        for path in [NEWER, "/srv/db/segment-00000003.log"] {
            let fs = sound.copy();
            let failing = fs.clone();
            fs.before_call(move |call| {
                if call.kind == CallKind::Open && call.path == Path::new(path) {
                    failing.fail_at(call.index, fault);
                }
            });
            let verified = verify(fs.shared(), DIR.as_ref()).map(drop);
            let salvaged = salvage(fs.shared(), DIR.as_ref(), "/saved".as_ref()).map(drop);
            for outcome in [verified, salvaged] {
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Io, "{path}");
            }
            assert!(Rig::read_only(&fs, "/saved").is_err());
        }
    }
}
