//! Criterion benchmarks of the engine's hot paths, on one thread. `benches/peers` has the threaded
//! workloads and the comparison with other engines.

use std::hint::black_box;
use std::ops::ControlFlow;
use std::time::Duration;

use criterion::measurement::WallTime;
use criterion::{
    BatchSize, BenchmarkGroup, Criterion, SamplingMode, Throughput, criterion_group, criterion_main,
};
use pentimento::{
    Db, DbBuilder, Durability, Isolation, LockMode, SerializableMode, Table, Transaction, TxOptions,
};

type Group<'a> = BenchmarkGroup<'a, WallTime>;

const ROWS: u64 = 100_000;
const VALUE: [u8; 100] = [7; 100];

/// Sixteen bytes, in an order unrelated to `n`.
fn key(n: u64) -> [u8; 16] {
    (u128::from(n.wrapping_mul(0x9e37_79b9_7f4a_7c15)) << 64 | u128::from(n)).to_be_bytes()
}

fn any_key() -> [u8; 16] {
    key(fastrand::u64(..ROWS))
}

struct Store {
    db: Db,
    table: Table,
}

impl Store {
    fn loaded(db: Db) -> Self {
        let store = Self { table: db.table("rows").unwrap(), db };
        store.run(TxOptions::new(), |tx, table| {
            (0..ROWS).for_each(|n| tx.put(table, key(n), VALUE).unwrap());
        });
        store
    }

    #[inline]
    fn run<T>(&self, options: TxOptions, body: impl FnOnce(&Transaction, &Table) -> T) -> T {
        let tx = self.db.begin_with(options).unwrap();
        let result = body(&tx, &self.table);
        tx.commit().unwrap();
        result
    }

    /// Measures a read-write transaction that runs `body`.
    fn write<T>(&self, group: &mut Group, name: &str, body: impl Fn(&Transaction, &Table) -> T) {
        group.bench_function(name, |b| b.iter(|| self.run(TxOptions::new(), &body)));
    }

    /// Measures a read-only transaction that runs `body`.
    fn read<T>(&self, group: &mut Group, name: &str, body: impl Fn(&Transaction, &Table) -> T) {
        group.bench_function(name, |b| b.iter(|| self.run(TxOptions::new().read_only(), &body)));
    }
}

fn touch(tx: &Transaction, table: &Table) -> Option<u8> {
    tx.get_with(table, any_key(), |value| value[99]).unwrap()
}

fn update(tx: &Transaction, table: &Table) {
    tx.put(table, any_key(), VALUE).unwrap();
}

fn visit_100(tx: &Transaction, table: &Table) {
    let mut rows = 0;
    let visitor = |_: &[u8], value: &[u8]| {
        black_box(value[99]);
        rows += 1;
        if rows < 100 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    tx.range(table, any_key()..).visit(visitor).unwrap();
}

fn points(criterion: &mut Criterion) {
    let store = Store::loaded(Db::in_memory());
    let mut group = criterion.benchmark_group("begin and commit");
    store.read(&mut group, "read-only", |_, _| ());
    store.write(&mut group, "read-write", |_, _| ());
    group.finish();

    let mut group = criterion.benchmark_group("get");
    store.read(&mut group, "lent", touch);
    store.read(&mut group, "owned", |tx, table| tx.get(table, any_key()).unwrap());
    store.read(&mut group, "absent", |tx, table| tx.get(table, key(ROWS)).unwrap());
    group.finish();

    let mut group = criterion.benchmark_group("put");
    store.write(&mut group, "update", update);
    group.bench_function("insert, then delete", |b| {
        b.iter(|| {
            let new = key(fastrand::u64(ROWS + 1..));
            store.run(TxOptions::new(), |tx, table| tx.insert(table, new, VALUE).unwrap());
            store.run(TxOptions::new(), |tx, table| tx.delete(table, new).unwrap())
        });
    });
    group.finish();

    let mut group = criterion.benchmark_group("savepoint");
    for (name, keep) in [("put, release", true), ("put, roll back", false)] {
        let body = |tx: &Transaction, table: &Table| {
            let savepoint = tx.savepoint().unwrap();
            update(tx, table);
            if keep { tx.release(savepoint) } else { tx.rollback_to(&savepoint) }.unwrap();
        };
        store.write(&mut group, name, body);
    }
}

fn scans(criterion: &mut Criterion) {
    let store = Store::loaded(Db::in_memory());
    let mut group = criterion.benchmark_group("scan 100");
    group.throughput(Throughput::Elements(100));
    store.read(&mut group, "visit", visit_100);
    store.read(&mut group, "iterate", |tx, table| {
        tx.range(table, any_key()..).take(100).flatten().count()
    });
    store.read(&mut group, "iterate backwards", |tx, table| {
        tx.range(table, ..any_key()).rev().take(100).flatten().count()
    });
    store.write(&mut group, "visit under a range lock", visit_100);
}

fn whole_table(criterion: &mut Criterion) {
    let store = Store::loaded(Db::in_memory());
    let mut group = criterion.benchmark_group("whole table");
    store.read(&mut group, "len", |tx, table| tx.len(table).unwrap());
    store.read(&mut group, "len, behind a later commit", |tx, table| {
        table.put(any_key(), VALUE).and_then(|()| tx.len(table)).unwrap()
    });
    store.read(&mut group, "count an iterator", |tx, table| tx.iter(table).count());

    // Only the call is timed, and it is so short that criterion would otherwise fill the table for
    // hours. Each size follows the same work, so that neither finds the caches warmer.
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    group.warm_up_time(Duration::from_nanos(1)).measurement_time(Duration::from_nanos(1));
    for rows in [1000, 1_000_000] {
        let fill = || {
            let db = Db::in_memory();
            let tables = ["cleared", "other"].map(|name| db.table(name).unwrap());
            let put = |n| tables[usize::from(n >= rows)].put(key(n), VALUE).unwrap();
            (0..1_000_000).for_each(put);
            tables
        };
        group.bench_function(format!("clear {rows} rows"), |b| {
            b.iter_batched_ref(fill, |[table, _]| table.clear().unwrap(), BatchSize::PerIteration);
        });
    }
}

fn locks(criterion: &mut Criterion) {
    let store = Store::loaded(Db::in_memory());
    let mut group = criterion.benchmark_group("lock");
    store.write(&mut group, "shared", touch);
    store.write(&mut group, "exclusive", |tx, table| tx.get_for_update(table, any_key()).unwrap());
    let lock_gap = |tx: &Transaction, table: &Table, n| {
        let (lo, hi) = ([&key(n)[..], b"a"].concat(), [&key(n)[..], b"b"].concat());
        tx.lock_range(table, lo..hi, LockMode::Shared).unwrap();
    };
    store.write(&mut group, "range", |tx, table| lock_gap(tx, table, fastrand::u64(..ROWS)));
    for ranges in [10, 10_000] {
        store.run(TxOptions::new(), |holder, table| {
            (0..ranges).for_each(|n| lock_gap(holder, table, n));
            store.write(&mut group, &format!("put beside {ranges} ranges"), update);
        });
    }
}

fn levels(criterion: &mut Criterion) {
    use Isolation::{ReadCommitted, ReadUncommitted, RepeatableRead, Serializable, Snapshot};
    let mut group = criterion.benchmark_group("4 gets and a put");
    let body =
        |tx: &Transaction, table: &Table| ([(); 4].map(|()| touch(tx, table)), update(tx, table));
    let mut measure = |store: &Store, name: &str, level| {
        group.bench_function(name, |b| {
            b.iter(|| store.run(TxOptions::new().isolation(level), body))
        });
    };
    let store = Store::loaded(Db::in_memory());
    for level in [ReadUncommitted, ReadCommitted, RepeatableRead, Snapshot] {
        measure(&store, &format!("{level:?}"), level);
    }
    measure(&store, "Serializable, Locks", Serializable);
    drop(store);
    let store = Store::loaded(Db::builder().serializable(SerializableMode::Detector).in_memory());
    measure(&store, "Serializable, Detector", Serializable);
}

fn disk(criterion: &mut Criterion) {
    let open = |builder: DbBuilder| {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        (Store::loaded(builder.open(dir.path()).unwrap()), dir)
    };
    let mut group = criterion.benchmark_group("log");
    for durability in [Durability::Buffered, Durability::Sync] {
        let (store, _dir) = open(Db::builder().durability(durability));
        store.write(&mut group, &format!("{durability:?} update"), update);
        store.db.close().unwrap();
    }
    group.finish();

    let (store, _dir) = open(Db::builder().memory_budget(2 << 20));
    store.db.checkpoint().unwrap();
    let mut group = criterion.benchmark_group("ten times the budget");
    store.read(&mut group, "get", touch);
    store.read(&mut group, "scan 100", visit_100);
    store.db.close().unwrap();
}

criterion_group! {
    name = hot_paths;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_millis(1500));
    targets = points, scans, whole_table, locks, levels, disk
}
criterion_main!(hot_paths);
