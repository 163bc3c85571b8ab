//! The schedules around a change of leader that random tests are unlikely to find.

use std::sync::mpsc;

use futures_lite::future::poll_once;
use pentimento::ErrorKind::{DuplicateKey, IllegalState, NotLeader, OutcomeUnknown};
use pentimento::testing::{PausePoint, SimFileSystem, pause_at};
use pentimento::{Db, Isolation, Result, SerializableMode, Transaction, TxOptions};
use pentimento_replication::testing::Topic;

use crate::basics::{eventually, fails};
use crate::harness::{Background, Group, Setup, block_on, contents};

/// Commits on another thread, and returns once that is at `point`. It goes on when the sender is dropped.
fn commit_up_to(point: PausePoint, tx: Transaction) -> (Background<Result<()>>, mpsc::Sender<()>) {
    let ((reach, reached), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let commit = Background::run(move || {
        pause_at(point, move || _ = reach.send(()).map(|()| resumed.recv()));
        tx.commit()
    });
    reached.recv().unwrap();
    (commit, resume)
}

#[test]
fn a_transaction_cannot_commit_in_a_later_term_of_the_same_member() {
    let group = Group::of_three();
    let table = group.table(1, "t");
    let tx = group.db(1).begin_with(TxOptions::new().isolation(Isolation::Snapshot)).unwrap();
    assert_eq!(tx.get(&table, "read").unwrap(), None);
    group.move_lead(1, 2);
    group.table(2, "t").put("read", "changed").unwrap();
    group.move_lead(2, 1);

    fails(tx.put(&table, "written", "").and_then(|()| tx.commit()), NotLeader);
    assert_eq!(group.assert_equal()["t"].len(), 1);
}

#[test]
fn a_commit_that_has_begun_is_refused_if_the_term_ends_before_it_is_ordered() {
    let group = Group::of_three();
    let (table, tx) = (group.table(1, "t"), group.db(1).begin().unwrap());
    tx.put(&table, "k", "old leader").unwrap();
    let (commit, resume) = commit_up_to(PausePoint::CommitStarted, tx);
    group.depose(1, 2);
    group.network.heal();
    let is_refused = || group.db(1).begin().unwrap().get(&table, "other").is_err();
    eventually("it admits no more writers", is_refused);
    drop(resume);

    fails(commit.result(), NotLeader);
    group.move_lead(2, 1);
    table.put("later", "").unwrap();
    assert_eq!(group.assert_equal()["t"].len(), 1);
}

#[test]
fn a_deposed_leader_aborts_its_writers_before_it_applies_the_next_leaders_commits() {
    let group = Group::of_three();
    let (db, table) = (group.db(1), group.table(1, "t"));
    let holder = db.begin().unwrap();
    holder.put(&table, "k", "old leader").unwrap();
    let (waiter, same) = (db.begin().unwrap(), table.clone());
    let waiting =
        Background::run(move || waiter.put(&same, "k", "too").and_then(|()| waiter.commit()));
    eventually("it waits", || db.lock_waits().len() == 1);

    group.depose(1, 2);
    group.table(2, "t").put("k", "new leader").unwrap();
    group.network.heal();
    eventually("it has applied that", || {
        table.get("k").unwrap().is_some_and(|it| it == "new leader")
    });
    fails(waiting.result(), NotLeader);
    fails(holder.get(&table, "k"), NotLeader);
    fails(holder.commit(), NotLeader);
    group.assert_equal();
}

#[test]
fn a_new_leader_admits_no_writer_until_it_has_applied_every_earlier_commit() {
    let group = Group::of_three();
    let counter = |id| group.table(id, "t").typed::<String, u64>();
    let (first, second, _) = (counter(1), counter(2), counter(3));
    // Member 2 gets the commit, but is never told that a majority has it.
    let mut has_it = false;
    group.network.lose(move |from, to, topic| match (from, to) {
        (1, 2) if has_it => true,
        (1, 2) => {
            has_it = topic == Topic::Entries;
            false
        }
        _ => from == 3 || to == 3,
    });
    first.put("count", 1).unwrap();
    // It wins the election, but cannot commit anything of its own term.
    group.network.lose(|from, to, topic| from == 1 || to == 1 || topic == Topic::Entries);
    group.campaign(&[2], || group.member(2).status().members()[0].lag().is_some());
    let lost = group.network.lost(3, Topic::Entries);
    eventually("it has tried twice more", || group.network.lost(3, Topic::Entries) >= lost + 2);

    assert_eq!(second.get("count").unwrap(), None);
    fails(group.db(2).begin().unwrap().get_for_update(&second, "count"), NotLeader);
    assert_eq!(group.member(2).leader(), None);
    group.network.heal();
    eventually("it leads", || group.leads(2));
    assert_eq!(group.db(2).begin().unwrap().get_for_update(&second, "count").unwrap(), Some(1));
}

#[test]
fn the_detector_forgets_the_commits_that_a_lost_term_never_published() {
    let db = Db::builder().serializable(SerializableMode::Detector);
    let group = Group::founded(3, Setup { db, ..Setup::default() });
    let table = group.table(1, "t");
    let skewed = |read: &str, written: &str| {
        let tx = group.db(1).begin().unwrap();
        tx.get(&table, read).and_then(|_| tx.put(&table, written, "")).map(|()| tx)
    };
    group.catch_up(2);
    group.network.isolate(1);
    let (lost, _) = commit_up_to(PausePoint::CommitOrdered, skewed("a", "b").unwrap());
    group.elect(2);
    group.network.heal();
    fails(lost.result(), OutcomeUnknown);
    group.move_lead(2, 1);

    // Beside the commit that was lost, this would be write skew.
    skewed("b", "a").and_then(Transaction::commit).unwrap();
    assert_eq!(group.assert_equal()["t"], [("a".into(), "".into())]);
}

#[test]
fn a_deposed_leader_does_not_confirm_a_transaction_that_only_read() {
    let group = Group::of_three();
    let table = group.table(1, "t");
    group.depose(1, 2);
    group.table(2, "t").put("k", "acknowledged").unwrap();

    let tx = group.db(1).begin().unwrap();
    assert_eq!(tx.get(&table, "k").unwrap(), None);
    let (commit, _) = commit_up_to(PausePoint::CommitStarted, tx);
    let of_task = block_on(group.db(1).to_async().begin()).unwrap();
    assert_eq!(block_on(of_task.get(&table.to_async(), "k")).unwrap(), None);
    let mut task_commit = Box::pin(of_task.commit());
    assert!(block_on(poll_once(&mut task_commit)).is_none());
    group.network.heal();
    fails(commit.result(), NotLeader);
    fails(block_on(task_commit), NotLeader);
}

#[test]
fn table_operations_go_through_the_log() {
    let group = Group::of_three();
    let db = group.db(1);
    for name in ["renamed", "cleared", "dropped"] {
        db.table(name).unwrap().put("k", name).unwrap();
    }
    db.typed_table::<u64, String>("shaped").unwrap();
    let [renamed, cleared, dropped] =
        ["renamed", "cleared", "dropped"].map(|it| group.table(2, it));
    db.rename_table("renamed", "new name").unwrap();
    db.table("cleared").unwrap().clear().unwrap();
    db.drop_table("dropped").unwrap();

    assert_eq!(Vec::from_iter(group.assert_equal().into_keys()), ["cleared", "new name", "shaped"]);
    assert!(renamed.contains_key("k").unwrap() && cleared.is_empty().unwrap());
    fails(dropped.get("k"), pentimento::ErrorKind::TableDropped);
    fails(
        group.db(2).typed_table::<String, String>("shaped"),
        pentimento::ErrorKind::InvalidArgument,
    );
}

#[test]
fn a_sequence_only_grows_as_the_lead_moves_and_comes_back() {
    let group = Group::of_three();
    let next = |id| group.db(id).sequence("ids").unwrap().next();
    let mut numbers = vec![next(1).unwrap()];
    for (leader, successor) in [(1, 2), (2, 1), (1, 3)] {
        group.move_lead(leader, successor);
        group.catch_up(leader);
        numbers.push(next(successor).unwrap());
        fails(next(leader), NotLeader);
    }
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
}

#[test]
fn an_index_is_declared_again_on_a_follower_and_kept_once_that_leads() {
    let group = Group::of_three();
    let users = |id| group.table(id, "users").typed::<u64, String>();
    let by_mail = |id| users(id).unique_index("by_mail", String::clone);
    users(1).put(1, "ada@").unwrap();
    fails(by_mail(2), NotLeader);
    by_mail(1).unwrap();
    users(1).put(2, "bob@").unwrap();
    group.catch_up(2);
    group.crash(2, SimFileSystem::power_cut);
    group.start(2);
    // A follower needs no function to keep the index, and declares it only to read it or to lead.
    users(1).put(3, "cy@").unwrap();
    let index = by_mail(2).unwrap();
    assert_eq!(index.range(..).try_count().unwrap(), 3);

    group.move_lead(1, 2);
    fails(users(2).put(4, "ada@"), DuplicateKey);
    users(2).put(1, "ada@work").unwrap();
    group.move_lead(2, 3);
    fails(users(3).put(4, "ada@"), IllegalState);
    assert_eq!(by_mail(3).unwrap().get("ada@").try_count().unwrap(), 0);
    users(3).put(4, "ada@").unwrap();
    assert_eq!(by_mail(1).unwrap().get("ada@").next().unwrap().unwrap().0, 4);
}

#[test]
fn a_change_to_a_table_neither_shows_nor_holds_up_reads_before_a_majority_has_it() {
    let changes: [fn(&Db) -> Result<()>; 4] = [
        |db| db.drop_table("t").map(drop),
        |db| db.transaction(|tx| tx.drop_table("t")).map(drop),
        |db| db.rename_table("t", "u"),
        |db| db.table("t")?.clear(),
    ];
    for change in changes {
        let group = Group::of_three();
        let (db, table) = (group.db(1), group.table(1, "t"));
        table.put("k", "v").unwrap();
        let before = group.assert_equal();
        group.network.lose(|_, _, topic| topic == Topic::Entries);
        let changing = Background::run(move || change(&db));
        eventually("it is sent", || group.network.lost(2, Topic::Entries) > 0);
        assert_eq!(table.get("k").unwrap().unwrap(), "v");
        assert_eq!(contents(&group.db(1)), before);
        group.network.heal();
        changing.result().unwrap();
        assert_ne!(group.assert_equal(), before);
    }
}

#[test]
fn an_index_whose_build_a_lost_leader_began_is_built_by_its_next_declaration() {
    let group = Group::of_three();
    let numbers = |id| group.table(id, "numbers").typed::<u32, u32>();
    let table = numbers(1);
    group.db(1).transaction(|_| (0..2_000).try_for_each(|it| table.put(it, it))).unwrap();
    let (reach, reached) = mpsc::channel();
    let (resume, resumed) = mpsc::channel::<()>();
    let resumed = std::sync::Mutex::new(resumed);
    let parity = move |number: &u32| {
        (*number == 1_000).then(|| reach.send(()).map(|()| resumed.lock().unwrap().recv()));
        number % 2
    };
    let building = Background::run(move || table.index("parity", parity).map(drop));
    reached.recv().unwrap();
    group.depose(1, 2);
    drop(resume);
    group.network.heal();
    building.result().unwrap_err();

    fails(numbers(2).put(0, 0), IllegalState);
    for id in [2, 1, 3] {
        let index = numbers(id).index("parity", |number: &u32| number % 2).unwrap();
        assert_eq!(index.get(1).try_count().unwrap(), 1_000);
    }
}
