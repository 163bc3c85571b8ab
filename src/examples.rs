//! The setup that the documentation's examples share, and the doctests of the manual.

/// Opens an example, with hidden lines that make the named variable. `example!(end)` closes it.
macro_rules! example {
    () => {
        "\n```\n# use pentimento::*;\n# {"
    };
    (dir) => {
        concat!(example!(), "let dir = tempfile::tempdir().unwrap();")
    };
    (db) => {
        concat!(example!(), "let db = Db::in_memory();")
    };
    // This also makes `db`, and skips the example if the `serde` feature is off.
    (serde) => {
        "\n```\n# use pentimento::*;\n# #[cfg(feature = \"serde\")] { let db = Db::in_memory();"
    };
    (index) => {
        concat!(
            example!(serde),
            r#"let words = db.typed_table::<u32, String>("words")?;
# for (number, word) in [(1, "one"), (2, "two"), (3, "three")] { words.put(number, word)?; }
# let by_length = words.index("by_length", String::len)?;
// The table `words` maps 1 to 3 to their names, and has the index `by_length`."#
        )
    };
    (fruit) => {
        concat!(
            example!(db),
            r#"let fruit = db.table("fruit")?;
# fruit.put("apple", "red")?;
# fruit.put("lime", "green")?;
// The table `fruit` maps "apple" to "red", and "lime" to "green"."#
        )
    };
    (tx) => {
        concat!(example!(fruit), "\nlet tx = db.begin()?;")
    };
    (retaining) => {
        concat!(
            example!(dir),
            r#"use std::time::Duration;
# let db = Db::builder().retain_changes(1 << 30).open(&dir)?;
# let fruit = db.table("fruit")?;
// The database `db` retains its changes, and has the empty table `fruit`."#
        )
    };
    (damaged) => {
        concat!(
            example!(dir),
            r#"Db::open(&dir)?.table("fruit")?.put("apple", "red")?;
# std::fs::File::create(dir.path().join("MANIFEST")).unwrap();
# let rescued = tempfile::tempdir().unwrap();
// The database in `dir` has one row, in table "fruit". Its manifest has been wiped."#
        )
    };
    // These run the example as a future, and `example!(async_end)` closes them.
    (async_none) => {
        concat!(example!(), "futures_lite::future::block_on(async {")
    };
    (async_dir) => {
        concat!(example!(async_none), "let dir = tempfile::tempdir().unwrap();")
    };
    (async_db) => {
        concat!(example!(async_none), "let db = Db::in_memory().to_async();")
    };
    (async_fruit) => {
        concat!(
            example!(async_db),
            r#"let fruit = db.table("fruit").await?;
# fruit.put("apple", "red").await?;
# fruit.put("lime", "green").await?;
// The table `fruit` maps "apple" to "red", and "lime" to "green"."#
        )
    };
    (async_retaining) => {
        concat!(
            example!(retaining),
            "\n# let (db, fruit) = (db.to_async(), fruit.to_async());",
            "futures_lite::future::block_on(async {"
        )
    };
    (async_tx) => {
        concat!(example!(async_fruit), "\nlet tx = db.begin().await?;")
    };
    (async_serde) => {
        concat!(example!(serde), "let db = db.to_async(); futures_lite::future::block_on(async {")
    };
    (async_index) => {
        concat!(
            example!(async_serde),
            r#"let words = db.typed_table::<u32, String>("words").await?;
# for (number, word) in [(1, "one"), (2, "two"), (3, "three")] { words.put(number, word).await?; }
# let by_length = words.index("by_length", String::len).await?;
// The table `words` maps 1 to 3 to their names, and has the index `by_length`."#
        )
    };
    (async_end) => {
        concat!("# Ok::<(), pentimento::Error>(()) })?;\n", example!(end))
    };
    (end) => {
        "# }\n# Ok::<(), pentimento::Error>(())\n```"
    };
}

/// Every page of `docs` must be listed here, which `tests/api.rs` checks.
#[cfg(all(doctest, feature = "serde"))]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!("../docs/architecture.md")]
    mod architecture {}
    #[doc = include_str!("../docs/async.md")]
    mod asynchronous {}
    #[doc = include_str!("../docs/changes.md")]
    mod changes {}
    #[doc = include_str!("../docs/cli.md")]
    mod cli {}
    #[doc = include_str!("../docs/data-layer.md")]
    mod data_layer {}
    #[doc = include_str!("../docs/format.md")]
    mod format {}
    #[doc = include_str!("../docs/isolation.md")]
    mod isolation {}
    #[doc = include_str!("../docs/performance.md")]
    mod performance {}
    #[doc = include_str!("../docs/propagation.md")]
    mod propagation {}
    #[doc = include_str!("../docs/running.md")]
    mod running {}
}
