//! What the public types promise beyond their methods.

use std::fmt::Debug;
use std::hash::Hash;

use pentimento::*;

fn shared<T: Send + Sync + Debug + 'static>() {}
fn handle<T: Clone + Send + Sync + Debug + 'static>() {}
fn plain<T: Copy + Eq + Hash + Debug + Send + Sync>() {}
fn sent<T: Send + Debug + DoubleEndedIterator>() {}
fn error<T: std::error::Error + Clone + Send + Sync + 'static>() {}

// These fail by not compiling.
const _: &[fn()] = &[
    shared::<Transaction>,
    shared::<Savepoint>,
    handle::<Db>,
    handle::<DbBuilder>,
    handle::<Table>,
    handle::<TxOptions>,
    handle::<Definition<Error>>,
    handle::<Stats>,
    handle::<LockWait>,
    plain::<TxId>,
    plain::<ErrorKind>,
    plain::<Isolation>,
    plain::<SerializableMode>,
    plain::<Durability>,
    plain::<LockMode>,
    plain::<Propagation>,
    plain::<Completion>,
    sent::<Scan<'static>>,
    error::<Error>,
];

#[test]
fn a_builder_shows_its_settings_and_no_internals() {
    let shown = format!("{:?}", Db::builder().memory_budget(1234));
    assert!(shown.contains("memory_budget: 1234") && !shown.contains("file_system"), "{shown}");
}
