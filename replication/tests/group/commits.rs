//! What a commit, a read and a barrier promise on each kind of member.

use std::sync::Arc;
use std::time::Duration;

use pentimento::ErrorKind::{
    Closed, InvalidArgument, NotLeader, OutcomeUnknown, TimedOut, TooLarge,
};
use pentimento::testing::{Fault, SimFileSystem};
use pentimento::{Db, Durability, Error, Propagation, Result, TxOptions};
use pentimento_replication::testing::Topic;

use crate::basics::{eventually, fails};
use crate::harness::{Background, DIR, Group, Setup, block_on, contents};

#[test]
fn every_write_on_a_follower_is_refused_and_names_the_leader() {
    let group = Group::of_three();
    group.table(1, "t").put("k", "v").unwrap();
    let (db, table) = (group.db(2), group.table(2, "t"));
    let writes = [
        table.put("k", "w"),
        table.delete("k").map(drop),
        table.update("k", |old| old).map(drop),
        table.pop_first().map(drop),
        table.clear(),
        table.index("i", |_| 0_u8).map(drop),
        db.table("new").map(drop),
        db.drop_table("t").map(drop),
        db.rename_table("t", "u"),
        db.sequence("s").unwrap().next().map(drop),
        db.begin().unwrap().commit(),
        db.transaction(|tx| tx.get(&table, "k").map(drop)),
        block_on(table.to_async().put("k", "w")),
        block_on(db.to_async().table("new")).map(drop),
        block_on(group.member(2).remove_member(3)),
    ];
    for (number, write) in writes.into_iter().enumerate() {
        let error = write.expect_err(&format!("write {number}"));
        assert_eq!((number, error.kind(), error.leader()), (number, NotLeader, Some(1)), "{error}");
        assert!(error.to_string().contains("member 1") && !error.is_retryable(), "{error}");
    }
    let read = db.transaction_with(TxOptions::new().read_only(), |tx| tx.get(&table, "k"));
    assert_eq!(read.unwrap().unwrap(), "v");
    assert_eq!(group.assert_equal().len(), 1);
}

#[test]
fn an_acknowledged_commit_survives_a_power_cut_of_every_member_at_any_durability() {
    for durability in [Durability::Sync, Durability::Buffered, Durability::Deferred] {
        let group = Group::founded(
            3,
            Setup { db: Db::builder().durability(durability), ..Setup::default() },
        );
        let table = group.table(1, "t");
        group.catch_up(2);
        group.network.isolate(3);
        (0..10).for_each(|key| table.put([key], "").unwrap());
        (1..=3).for_each(|id| group.crash(id, |disk| disk.power_cut_keeping(|_| false)));
        group.network.heal();
        // The old leader stays away, so the commits must be on the disk of the one other that had them.
        (2..=3).for_each(|id| drop(group.start(id)));
        group.elect(2);
        assert_eq!(group.assert_equal()["t"].len(), 10);
    }
}

#[test]
fn nobody_sees_a_commit_before_a_majority_has_it() {
    let group = Group::of_three();
    let table = group.table(1, "t");
    group.network.lose(|_, _, topic| topic == Topic::Entries);
    let same = table.clone();
    let commit = Background::run(move || same.put("k", "v"));
    eventually("it is sent twice", || group.network.lost(2, Topic::Entries) >= 2);
    assert_eq!(table.get("k").unwrap(), None);
    let as_on_disk = Db::builder().file_system(group.disk(1).copy().shared()).read_only();
    assert!(contents(&as_on_disk.open(DIR).unwrap()).values().all(Vec::is_empty));
    group.network.heal();
    commit.result().unwrap();
    assert_eq!(table.get("k").unwrap().unwrap(), "v");
}

#[test]
fn without_a_majority_commits_and_barriers_fail_and_reads_go_on() {
    let group =
        Group::founded(3, Setup { replica: |it| it.manual_elections(), ..Setup::default() });
    let table = group.table(1, "t");
    table.put("k", "old").unwrap();
    let of_follower = group.table(2, "t");
    group.network.lose(|_, _, _| true);
    let barriers = [1, 2]
        .map(|id| group.member(id))
        .map(|it| Background::run(move || block_on(it.read_barrier())));
    let mut attempts = 0;
    let retried = group.db(1).transaction(|tx| {
        attempts += 1;
        tx.put(&table, "k", "new")
    });
    fails(retried, OutcomeUnknown);
    assert_eq!(attempts, 1);
    assert_eq!(fails(table.put("other", ""), NotLeader).leader(), None);
    barriers.into_iter().for_each(|barrier| drop(fails(barrier.result(), TimedOut)));
    [&table, &of_follower].iter().for_each(|it| assert_eq!(it.get("k").unwrap().unwrap(), "old"));

    group.network.heal();
    eventually("it leads again", || group.leads(1));
    table.put("other", "").unwrap();
    assert_eq!(group.assert_equal()["t"].len(), 2);
}

#[test]
fn a_commit_whose_outcome_is_unknown_may_take_effect() {
    let group = Group::of_three();
    let (table, _) = (group.table(1, "t"), group.table(2, "t"));
    let log_bytes = || group.member(2).status().log_bytes();
    let before = log_bytes();
    let mut is_sent = false;
    group.network.lose(move |from, to, topic| {
        is_sent |= (to, topic) == (2, Topic::Entries);
        from == 3 || to == 3 || (is_sent && to == 1)
    });
    let commit = Background::run(move || table.put("k", "v"));
    eventually("member 2 has it", || log_bytes() > before);
    group.network.isolate(1);
    group.elect(2);
    group.network.heal();
    // The old leader may learn that it was committed before it learns that it was deposed.
    commit.result().unwrap_or_else(|error| assert_eq!(error.kind(), OutcomeUnknown));
    assert_eq!(group.assert_equal()["t"].len(), 1);
}

#[test]
fn a_transaction_over_the_limit_is_too_large_and_one_under_it_arrives() {
    let group = Group::of_three();
    let (table, tx) = (group.table(1, "t"), group.db(1).begin().unwrap());
    tx.put(&table, "a", vec![1; 15 << 20]).unwrap();
    let error = fails(tx.put(&table, "b", vec![2; 2 << 20]), TooLarge);
    assert!(error.to_string().contains("replicated group"), "{error}");
    tx.commit().unwrap();
    assert_eq!(group.table(3, "t").get("a").unwrap().unwrap().len(), 15 << 20);
}

#[test]
fn scopes_and_savepoints_replicate_only_what_commits() {
    let group = Group::of_three();
    let (db, table) = (group.db(1), group.table(1, "t"));
    let put_and_fail = |propagation: Propagation, key: &str, fail: bool| {
        db.scope(propagation, |_| {
            table.put(key, "")?;
            if fail { table.insert(key, "") } else { Ok(()) }
        })
    };
    let outer = db.transaction(|_| -> Result<()> {
        put_and_fail(Propagation::RequiresNew, "independent", false)?;
        put_and_fail(Propagation::Required, "undone with the outer", true)
    });
    outer.unwrap_err();
    db.transaction(|_| -> Result<()> {
        put_and_fail(Propagation::Nested, "undone", true).unwrap_err();
        put_and_fail(Propagation::Nested, "nested", false)
    })
    .unwrap();
    let keys = Vec::from_iter(group.assert_equal()["t"].iter().map(|row| row.0.clone()));
    assert_eq!(keys, ["independent", "nested"]);
}

#[tokio::test(flavor = "current_thread")]
async fn tasks_on_one_thread_commit_together_and_a_follower_sees_only_whole_transfers() {
    let group = Group::of_three();
    let accounts = group.table(1, "accounts").typed::<u8, i64>().to_async();
    let (db, audited) = (group.db(1).to_async(), group.table(2, "accounts").typed::<u8, i64>());
    let mut tasks = tokio::task::JoinSet::new();
    for task in 0..50 {
        let (db, accounts) = (db.clone(), accounts.clone());
        tasks.spawn(async move {
            for amount in 1..=10 {
                let tx = db.begin().await?;
                tx.put(&accounts, task, amount).await?;
                tx.put(&accounts, task + 100, -amount).await?;
                tx.commit().await?;
            }
            Ok::<_, Error>(())
        });
    }
    while let Some(joined) = tasks.join_next().await {
        joined.unwrap().unwrap();
        assert_eq!(audited.iter().map(|row| row.unwrap().1).sum::<i64>(), 0);
    }
    assert_eq!(group.assert_equal()["accounts"].len(), 100);
    assert!(group.member(1).status().applied() < 500, "each commit had an entry to itself");
}

#[test]
fn a_follower_has_a_change_stream_and_backups_of_its_own() {
    let db = Db::builder().retain_changes(1 << 20);
    let group = Group::founded(3, Setup { db, ..Setup::default() });
    let (table, _) = (group.table(1, "t"), group.table(2, "t"));
    let mut changes = group.db(2).changes_after(group.db(2).position()).unwrap();
    table.put("a", "1").unwrap();
    group.move_lead(1, 2);
    group.table(2, "t").put("b", "2").unwrap();
    for key in ["a", "b"] {
        let commit = changes.next_timeout(crate::basics::PATIENCE).unwrap().unwrap();
        assert_eq!(Vec::from_iter(commit.changes().iter().map(|it| it.key())), [key.as_bytes()]);
    }
    assert!(changes.next_timeout(Duration::ZERO).unwrap().is_none());

    group.catch_up(3);
    group.db(3).backup("/backup").unwrap();
    let copy = group.db_builder(3).open("/backup").unwrap();
    assert_eq!(contents(&copy), group.assert_equal());
    copy.table("t").unwrap().put("only", "here").unwrap();
}

#[test]
fn a_members_directory_opens_for_reading_but_not_for_writing_or_as_another_member() {
    let group = Group::of_three();
    group.table(1, "t").put("k", "v").unwrap();
    let (expected, table) = (group.assert_equal(), group.table(2, "t"));
    let member = group.member(2);
    group.shut_down(2);
    fails(table.get("k"), Closed);
    fails(block_on(member.read_barrier()), Closed);

    let files = group.disk(2).files();
    let error = fails(group.db_builder(2).open(DIR), InvalidArgument);
    assert!(error.to_string().contains("replicated group"), "{error}");
    assert_eq!(group.disk(2).files(), files);
    assert_eq!(contents(&group.db_builder(2).read_only().open(DIR).unwrap()), expected);
    let as_another = group.builder(4).db(group.db_builder(2));
    assert!(fails(block_on(as_another.start()), InvalidArgument).to_string().contains("member 2"));
}

#[test]
fn a_leader_that_is_shut_down_hands_over_and_loses_no_commit() {
    let group = Arc::new(Group::of_three());
    let table = group.table(1, "t").typed::<u64, u8>();
    let writer =
        Background::run(move || (0..).map(|key| (key, table.put(key, 0))).find(|it| it.1.is_err()));
    eventually("it writes", || group.table(2, "t").len().unwrap() > 5);
    group.shut_down(1);
    let (acknowledged, failure) = writer.result().unwrap();
    assert!(matches!(failure.unwrap_err().kind(), NotLeader | Closed));
    // Nobody stands for election here, so only the hand-over can have given the group a leader.
    assert_eq!(group.assert_equal()["t"].len() as u64, acknowledged);
}

#[test]
fn a_member_whose_disk_fails_stops_and_says_so_while_the_others_go_on() {
    for failing in [1, 2] {
        let group = Group::founded(3, Setup::short_log());
        group.table(1, "t").put("before", "").unwrap();
        let (table, _) = (group.table(failing, "t"), group.assert_equal());
        group.disk(failing).fail_from(0, Fault::Io);
        let _ = group.db(1).table("t").unwrap().put("during", "");
        eventually("it has stopped", || group.member(failing).status().failure().is_some());
        assert!(table.contains_key("before").unwrap());
        assert!(table.put("k", "").is_err() && group.member(failing).leader().is_none());
        block_on(group.member(failing).read_barrier()).unwrap_err();

        let leader = if failing == 1 { group.elect_any(&[2, 3]) } else { 1 };
        group.table(leader, "t").put("after", "").unwrap();
        // It would need a snapshot now, which must not be made for it again and again.
        group.outrun(leader, failing);
        let calls = |topic| group.network.delivered(failing, topic);
        let (pieces, greetings) = (calls(Topic::Snapshot), calls(Topic::Other));
        eventually("it is called often", || calls(Topic::Other) > greetings + 10);
        assert_eq!(calls(Topic::Snapshot), pieces);
        group.crash(failing, SimFileSystem::kill);
        group.start(failing);
        assert!(group.assert_equal()["t"].len() >= 2);
    }
}

#[test]
fn a_leader_whose_database_takes_no_commits_gives_way_though_its_raft_log_works() {
    for fault in [None, Some(Fault::Io), Some(Fault::NoSpace)] {
        let group = Group::of_three();
        let (db, table, disk) = (group.db(1), group.table(1, "t"), group.disk(1));
        group.assert_equal();
        match fault {
            None => db.close().unwrap(),
            Some(fault) => {
                table.put("k", "v").unwrap();
                group.disk(1).before_call(move |call| {
                    if !call.path.starts_with(format!("{DIR}/pentimento.raft")) {
                        disk.fail_at(call.index, fault);
                    }
                });
                db.checkpoint().unwrap_err();
            }
        }
        eventually("it has stopped", || group.member(1).status().failure().is_some());
        group.table(group.elect_any(&[2, 3]), "t").put("after", "").unwrap();
        group.disk(1).before_call(|_| ());
    }
}

#[test]
fn the_log_stays_bounded_while_a_member_is_away() {
    let group = Group::founded(3, Setup::short_log());
    let table = group.table(1, "t");
    group.shut_down(3);
    (0..400).for_each(|_| table.put("k", [7; 4096]).unwrap());
    for id in [1, 2] {
        eventually("it is trimmed", || group.member(id).status().log_bytes() <= 16 << 10);
    }
    group.shut_down(2);
    let log =
        Db::builder().file_system(group.disk(2).shared()).open(format!("{DIR}/pentimento.raft"));
    assert!(log.unwrap().table("entries").unwrap().len().unwrap() < 10);
}
