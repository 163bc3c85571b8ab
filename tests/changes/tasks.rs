//! The change stream as a `Stream`.

use std::time::Duration;

use futures_lite::StreamExt;
use futures_lite::future::{block_on, poll_once, yield_now};
use pentimento::{Db, Durability, ErrorKind};

use crate::common::{PATIENCE, fails};
use crate::support::*;

#[tokio::test]
async fn a_task_follows_many_others_on_its_own_thread() {
    let dir = tempfile::tempdir().unwrap();
    let builder = Db::builder().durability(Durability::Buffered).retain_changes(1 << 30);
    let db = builder.open_async(&dir).await.unwrap();
    let table = db.table("t").await.unwrap();
    let reader = Db::builder().live_reader().open_async(&dir).await.unwrap();
    let mirror = Mirror::of(db.blocking()).unwrap();
    let consumers = [db.clone(), reader].map(|db| {
        let mut mirror = mirror.clone();
        tokio::spawn(async move {
            let changes = db.changes_after(mirror.position).await.unwrap();
            changes.take(500).for_each(|commit| mirror.apply(&commit.unwrap())).await;
            mirror
        })
    });
    for row in 0..500_u16 {
        let table = table.clone();
        tokio::spawn(async move { table.put((row % 70).to_be_bytes(), row.to_be_bytes()).await });
    }
    for consumer in consumers {
        let mirror = tokio::time::timeout(PATIENCE, consumer).await.unwrap().unwrap();
        assert_eq!(mirror, Mirror::of(db.blocking()).unwrap());
    }
}

#[test]
fn futures_that_are_dropped_after_one_poll_lose_no_commit() {
    let (_fs, db, table) = create(retaining);
    block_on(async {
        let mut changes = db.to_async().changes_after(db.position()).await.unwrap();
        for round in 0..50 {
            assert!(poll_once(changes.next()).await.is_none());
            table.put([round], "").unwrap();
            let commit = loop {
                match poll_once(changes.next()).await {
                    Some(commit) => break commit.unwrap().unwrap(),
                    None => yield_now().await,
                }
            };
            assert_eq!(commit.changes()[0].key(), [round]);
        }
        assert_eq!(changes.next_timeout(Duration::from_millis(2)).await.unwrap(), None);
        table.put("synced", "").unwrap();
        assert!(changes.next_timeout(Duration::ZERO).await.unwrap().is_some());
    });
}

#[test]
fn the_stream_ends_after_it_has_said_that_its_commits_expired() {
    let (_fs, db, table) = create(builder);
    block_on(async {
        let mut changes = db.to_async().changes_after(db.position()).await.unwrap();
        (0..3).for_each(|row| table.put([row], "").and(db.checkpoint()).unwrap());
        changes.next().await.unwrap().unwrap();
        fails(changes.next().await.unwrap(), ErrorKind::ChangesExpired);
        assert!(changes.next().await.is_none());
    });
}
