//! The fuzz harness: puts an input in the place of one kind of file, and uses the database.
//!
//! An input with valid checksums may hold any rows, so rows are not compared. A finding is a panic,
//! a hang, a huge allocation, an error that does not report damage, or a write by a read-only
//! opener.

mod checksums;
mod seeds;

use std::path::Path;
use std::sync::LazyLock;

use pentimento::testing::SimFileSystem;
use pentimento::{Compression, Db, DbBuilder, Durability, ErrorKind, Result, TxOptions, tools};

const DIR: &str = "/db";
const MANIFEST: &str = "/db/MANIFEST";
const FIRST_DATA_FILE: &str = "/db/sorted-00000001.data";
const SEGMENT_MAGIC: &[u8] = b"PENTILOG";

static EMPTY: LazyLock<SimFileSystem> = LazyLock::new(seeds::empty);
static ONE_FILE: LazyLock<SimFileSystem> =
    LazyLock::new(|| seeds::one_file(3, 8, Compression::None));
static SEVERAL_FILES: LazyLock<SimFileSystem> = LazyLock::new(seeds::several_files);

/// The kind of file that the input stands for.
#[derive(Clone, Copy)]
pub enum Target {
    /// The segments of a log, one after another.
    Log,
    /// The only data file.
    DataFile,
    /// The manifest over several data files and a log.
    Manifest,
}

impl Target {
    /// Adds files that the engine wrote to the corpus, checking that the harness agrees with the
    /// engine on their checksums.
    pub fn write_seeds(self) {
        let (name, inputs) = match self {
            Self::Log => ("log", seeds::logs()),
            Self::DataFile => ("data_file", seeds::data_files()),
            Self::Manifest => ("manifest", vec![SEVERAL_FILES.read_file(MANIFEST).unwrap()]),
        };
        let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
        std::fs::create_dir_all(&corpus).unwrap();
        for (index, input) in inputs.iter().enumerate() {
            let rows = read(&builder(&self.install(input)).read_only().open(DIR).unwrap()).unwrap();
            assert!(rows > 0, "seed {index} holds no rows");
            std::fs::write(corpus.join(format!("seed-{index}")), input).unwrap();
        }
    }

    /// Tries one input.
    pub fn run(self, input: &[u8]) {
        let fs = self.install(input);
        fs.before_call(|call| assert!(!call.kind.writes(), "a read-only opener made {call:?}"));
        if let Some(live) = tolerate(builder(&fs).live_reader().open(DIR)) {
            tolerate(read(&live));
        }
        let Some(db) = tolerate(builder(&fs).read_only().open(DIR)) else { return };
        tolerate(read(&db));
        fs.before_call(|_| ());
        // The input may say anything of its history, so any error will do.
        let _ = follow(&db);
        drop(db);

        let Some(db) = tolerate(builder(&fs).compression(Compression::Lz4).open(DIR)) else {
            return;
        };
        tolerate(db.warm_up());
        tolerate(write(&db));
        tolerate(db.backup("/backup"));
        tolerate(db.compact());
        tolerate(db.evict_all());
        tolerate(read(&db));
        tolerate(db.close());
    }

    fn install(self, input: &[u8]) -> SimFileSystem {
        let mut file = input.to_vec();
        match self {
            Self::Log => {
                let fs = EMPTY.copy();
                let mut starts: Vec<_> =
                    (1..file.len()).filter(|&at| file[at..].starts_with(SEGMENT_MAGIC)).collect();
                starts.insert(0, 0);
                for (index, start) in starts.into_iter().enumerate().rev() {
                    let mut segment = file.split_off(start);
                    checksums::fix_segment(&mut segment);
                    fs.write_file(format!("{DIR}/segment-{:08}.log", index + 1), segment);
                }
                fs
            }
            Self::DataFile => {
                let fs = ONE_FILE.copy();
                checksums::fix_data_file(&mut file, 1);
                fs.write_file(MANIFEST, resized(fs.read_file(MANIFEST).unwrap(), file.len()));
                fs.write_file(FIRST_DATA_FILE, file);
                fs
            }
            Self::Manifest => {
                let fs = SEVERAL_FILES.copy();
                checksums::fix_manifest(&mut file);
                fs.write_file(MANIFEST, file);
                fs
            }
        }
    }
}

/// The manifest, with another size for its one file. The old size comes just before the settings.
fn resized(mut manifest: Vec<u8>, size_bytes: usize) -> Vec<u8> {
    let varint = |mut number: usize| {
        let mut bytes = Vec::new();
        while number >= 0x80 {
            bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        [bytes, vec![number as u8]].concat()
    };
    let old_bytes = ONE_FILE.read_file(FIRST_DATA_FILE).unwrap().len();
    let entry = |size_bytes| [vec![1, 1], varint(size_bytes), vec![0, 0]].concat();
    let (old, new) = (entry(old_bytes), entry(size_bytes));
    let at = manifest.windows(old.len()).position(|it| it == old).expect("it lists one file");
    manifest.splice(at..at + old.len(), new);
    checksums::fix_manifest(&mut manifest);
    manifest
}

/// Commits are `Buffered`, since `Sync` ones pad the log with zeros.
fn builder(fs: &SimFileSystem) -> DbBuilder {
    let builder = Db::builder().file_system(fs.shared()).manual_maintenance();
    builder.memory_budget(4 << 20).durability(Durability::Buffered)
}

fn tolerate<T>(outcome: Result<T>) -> Option<T> {
    let reports_damage =
        |kind| matches!(kind, ErrorKind::Corruption | ErrorKind::UnsupportedFormat);
    outcome.inspect_err(|error| assert!(reports_damage(error.kind()), "{error:?}")).ok()
}

/// Reads every table in every way, and counts the rows.
fn read(db: &Db) -> Result<usize> {
    let (tx, mut rows) = (db.begin_with(TxOptions::new().read_only())?, 0);
    for name in db.table_names()? {
        let table = db.open_table(&name)?.expect("a listed table opens");
        for key in ["", "key-01", "key-05", "common/prefix/b", "zz"] {
            tolerate(tx.get(&table, key));
            tolerate(tx.range(&table, key..).next().transpose());
            tolerate(tx.range(&table, ..key).next_back().transpose());
        }
        tolerate(tx.len(&table));
        std::hint::black_box(table.approximate_len());
        rows += tx.iter(&table).filter_map(tolerate).count();
        tx.iter(&table).rev().filter_map(tolerate).for_each(drop);
    }
    Ok(rows)
}

fn follow(db: &Db) -> Result<()> {
    let mut changes = db.changes_after(tools::oldest_position(db)?)?;
    while let Some(commit) = changes.next_timeout(std::time::Duration::ZERO)? {
        std::hint::black_box(commit.time());
    }
    db.backup_incremental("/increments").map(drop)
}

fn write(db: &Db) -> Result<()> {
    let (old, new) = (db.table("a")?, db.table("new")?);
    db.sequence("ids")?
        .next()
        .or_else(|error| if error.kind() == ErrorKind::TooLarge { Ok(0) } else { Err(error) })?;
    let tx = db.begin()?;
    // The input may have given either table an index, which would keep it from being written.
    for table in [&old, &new] {
        tools::indexes(table).iter().try_for_each(|it| tx.drop_index(table, &it.name).map(drop))?;
    }
    tx.put(&new, "key", "value")?;
    tx.delete(&old, "key-01")?;
    tx.iter(&old).try_for_each(|row| row.map(drop))?;
    tx.commit()
}
