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
    shared::<AsyncTransaction>,
    shared::<Changes>,
    shared::<AsyncChanges>,
    handle::<Commit>,
    handle::<Change>,
    plain::<ChangeKind>,
    plain::<Position>,
    handle::<AsyncDb>,
    handle::<AsyncTable>,
    handle::<AsyncIndex<u8>>,
    handle::<AsyncScope>,
    handle::<AsyncSequence>,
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

#[test]
fn every_page_of_the_manual_is_a_doctest() {
    let doctests =
        concat!(include_str!("../src/examples.rs"), include_str!("../replication/src/examples.rs"));
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    for page in paths.filter(|path| path.extension().is_some_and(|it| it == "md")) {
        let name = page.file_name().unwrap().display();
        let inclusion = format!("../docs/{name}\")]");
        assert!(doctests.contains(&inclusion), "add docs/{name} to src/examples.rs");
        let text = std::fs::read_to_string(&page).unwrap();
        let is_skipped =
            |line: &str| line.trim_start().starts_with("```") && line.contains("ignore");
        assert!(!text.lines().any(is_skipped), "docs/{name} has an example that is not compiled");
    }
}
