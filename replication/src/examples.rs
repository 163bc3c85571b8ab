//! What the examples in the documentation begin and end with.

macro_rules! example {
    (dir) => {
        r#"
```
# use pentimento_replication::Replica;
# futures_lite::future::block_on(async {
# let root = tempfile::tempdir().unwrap();
# let (dir, secret) = (root.path(), "32 random bytes");"#
    };
    (group) => {
        concat!(
            example!(dir),
            r#"
# let start = |id: u64| Replica::builder(id, dir.join(id.to_string())).listen("127.0.0.1:0").secret(secret).start();
# let (a, b, c) = (start(1).await?, start(2).await?, start(3).await?);
# a.initialize([(1, a.address()), (2, b.address()), (3, c.address())]).await?;
// The members `a`, `b` and `c` have the ids 1 to 3, and `a` leads."#
        )
    };
    (end) => {
        "# Ok::<(), pentimento::Error>(()) })?;\n# Ok::<(), pentimento::Error>(())\n```"
    };
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/replication.md")]
mod manual {}
