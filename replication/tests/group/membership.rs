//! Founding a group, and adding, replacing and removing members.

use std::sync::Arc;

use pentimento::ErrorKind::{IllegalState, InvalidArgument, Io, NotLeader};
use pentimento::testing::SimFileSystem;
use pentimento_replication::Replica;
use pentimento_replication::testing::Topic;

use crate::basics::{eventually, fails};
use crate::harness::{Background, DIR, Group, Setup, address_of, block_on, contents};

fn voters(replica: &Replica) -> Vec<u64> {
    replica.status().members().iter().filter(|it| it.is_voter()).map(|it| it.id()).collect()
}

#[test]
fn a_member_needs_an_address_and_a_secret() {
    let dir = tempfile::tempdir().unwrap();
    let (path, taken) =
        (dir.path().join("db"), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let builder = || Replica::builder(1, &path);
    for incomplete in [
        builder().secret("s"),
        builder().listen("127.0.0.1:0"),
        builder().listen("127.0.0.1:0").secret(""),
    ] {
        fails(block_on(incomplete.start()), InvalidArgument);
    }
    fails(block_on(builder().secret("s").listen("no port").start()), Io);
    fails(block_on(builder().secret("s").listen(taken.local_addr().unwrap()).start()), Io);
    assert!(!path.exists());
    assert!(!format!("{:?}", builder().secret("hunter2")).contains("hunter2"));
}

#[test]
fn a_wrong_list_founds_nothing() {
    let group = Group::new(Setup::default());
    let (first, _) = (group.start(1), group.start(2));
    let lists: [&[(u64, &str)]; 6] = [
        &[],
        &[(2, "127.0.0.1:2")],
        &[(1, "127.0.0.1:1"), (1, "127.0.0.1:2")],
        &[(1, "127.0.0.1:1"), (2, "127.0.0.1:1")],
        &[(1, "127.0.0.1:1"), (2, "127.0.0.1")],
        &[(1, "127.0.0.1:1"), (2, "http://127.0.0.1:2")],
    ];
    for list in lists {
        fails(block_on(first.initialize(list.iter().copied())), InvalidArgument);
    }
    fails(first.db().table("t"), NotLeader);
    group.found();
    for id in [1, 2] {
        fails(block_on(group.member(id).initialize([(id, address_of(id))])), IllegalState);
    }
}

#[test]
fn members_are_found_by_host_name_and_one_may_start_late() {
    let dir = tempfile::tempdir().unwrap();
    let start = |id: u64| {
        let builder = Replica::builder(id, dir.path().join(id.to_string())).listen("localhost:0");
        block_on(builder.secret(dir.path().to_str().unwrap()).start()).unwrap()
    };
    let members = [start(1), start(2)];
    let named =
        members.iter().map(|it| (it.status().id(), format!("localhost:{}", it.address().port())));
    block_on(members[0].initialize(named)).unwrap();
    members[0].db().table("t").unwrap();

    let group = Group::new(Setup::default());
    (1..=2).for_each(|id| drop(group.start(id)));
    group.found_with(vec![1, 2, 3]);
    group.table(1, "t").put("k", "v").unwrap();
    group.start(3);
    assert_eq!(group.assert_equal()["t"].len(), 1);
}

#[test]
fn a_member_with_tables_of_its_own_is_never_overwritten() {
    let group = Group::new(Setup::default());
    group.db_builder(2).open(DIR).unwrap().table("mine").unwrap().put("k", "v").unwrap();
    let (first, second) = (group.start(1), group.start(2));
    let error =
        fails(block_on(first.initialize((1..=2).map(|id| (id, address_of(id))))), InvalidArgument);
    assert!(error.to_string().contains("tables of its own"), "{error}");
    block_on(first.initialize([(1, address_of(1))])).unwrap();
    fails(block_on(first.add_member(2, address_of(2))), InvalidArgument);
    assert_eq!((voters(&first), contents(second.db())["mine"].len()), (vec![1], 1));
}

#[test]
fn a_group_grows_from_one_to_five_and_shrinks_again_under_writes() {
    let group = Group::founded(1, Setup::short_log());
    let (first, table) = (group.member(1), group.table(1, "t").typed::<u64, u8>());
    let writer = Background::run(move || (0..).find(|&key| table.put(key, 0).is_err()).unwrap());
    for id in 2..=5 {
        group.start(id);
        block_on(first.add_member(id, address_of(id))).unwrap();
    }
    block_on(first.add_member(5, address_of(5))).unwrap();
    assert_eq!(voters(&first), [1, 2, 3, 4, 5]);
    group.crash(5, SimFileSystem::kill);
    for id in [5, 4, 1] {
        block_on(first.remove_member(id)).unwrap();
    }
    let acknowledged = writer.result();
    [1, 4].into_iter().for_each(|id| group.shut_down(id));
    let leader = group.member(group.elect_any(&[2, 3]));
    assert_eq!(voters(&leader), [2, 3]);
    assert!((acknowledged..=acknowledged + 1).contains(&(group.assert_equal()["t"].len() as u64)));
}

#[test]
fn a_change_waits_for_a_majority_that_has_been_silent_for_a_while() {
    let group = Group::of_three();
    group.network.isolate(1);
    eventually("its lease has run out", || group.network.lost(2, Topic::Heartbeat) > 10);
    let first = group.member(1);
    let mut removal = Box::pin(first.remove_member(3));
    assert!(block_on(futures_lite::future::poll_once(&mut removal)).is_none());
    let lost = group.network.lost(2, Topic::Heartbeat);
    eventually("it has tried", || group.network.lost(2, Topic::Heartbeat) > lost + 1);
    group.network.heal();
    block_on(removal).unwrap();
}

#[test]
fn a_change_that_makes_no_sense_is_refused() {
    let group = Group::founded(2, Setup::default());
    let first = group.member(1);
    group.start(3);
    fails(block_on(first.add_member(2, address_of(3))), InvalidArgument);
    fails(block_on(first.add_member(3, address_of(2))), InvalidArgument);
    fails(block_on(first.add_member(3, "nowhere")), InvalidArgument);
    fails(block_on(first.add_member(4, address_of(4))), Io);
    fails(block_on(first.remove_member(3)), InvalidArgument);
    block_on(first.remove_member(2)).unwrap();
    fails(block_on(first.remove_member(1)), InvalidArgument);
    assert_eq!(first.status().members().len(), 1);
}

fn wipe(group: &Group, id: u64) {
    group.crash(id, |_| SimFileSystem::new(0));
    group.start(id);
}

#[test]
fn a_member_that_lost_its_disk_does_not_help_elect_one_that_lacks_a_commit() {
    let group = Group::of_three();
    group.crash(3, SimFileSystem::kill);
    group.table(1, "t").put("only on 1 and 2", "").unwrap();
    group.network.isolate(1);
    wipe(&group, 2);
    group.start(3);
    let asked = group.network.delivered(2, Topic::Other);
    group.campaign(&[3], || group.network.delivered(2, Topic::Other) > asked + 5 || group.leads(3));
    assert!(!group.leads(3));

    group.network.heal();
    assert_eq!(group.assert_equal()["t"].len(), 1);
    eventually("it votes again", || voters(&group.member(2)) == [1, 2, 3]);
    group.move_lead(1, 2);
}

#[test]
fn a_member_that_lost_its_disk_gives_a_deposed_leader_no_majority() {
    let group = Group::of_three();
    let table = group.table(1, "t");
    group.depose(1, 2);
    group.table(2, "t").put("k", "acknowledged").unwrap();
    group.network.lose(|_, _, _| true);
    wipe(&group, 3);
    group.network.isolate(2);
    let commit = Background::run(move || table.put("k", "from the past"));
    let calls = || group.network.delivered(3, Topic::Heartbeat);
    let before = calls();
    eventually("it has called often", || calls() > before + 30);
    assert_eq!(group.member(3).status().term(), 0);

    group.network.heal();
    commit.result().unwrap_err();
    assert_eq!(group.assert_equal()["t"], [("k".into(), "acknowledged".into())]);
}

#[test]
fn adding_a_member_that_lost_its_disk_waits_until_it_has_the_database() {
    let group = Group::of_three();
    group.table(1, "t").put("k", "v").unwrap();
    let expected = group.assert_equal();
    wipe(&group, 3);
    block_on(group.member(1).add_member(3, address_of(3))).unwrap();
    assert_eq!((contents(&group.db(3)), voters(&group.member(1))), (expected, vec![1, 2, 3]));
}

#[test]
fn a_founder_that_crashes_before_it_has_invited_anybody_finishes_when_it_restarts() {
    let group = Group::new(Setup::default());
    let (first, _, _) = (group.start(1), group.start(2), group.start(3));
    let mut greetings = 0;
    group.network.lose(move |_, _, _| {
        greetings += 1;
        greetings > 2
    });
    let founding =
        Background::run(move || block_on(first.initialize((1..=3).map(|id| (id, address_of(id))))));
    eventually("it invites", || {
        group.network.lost(2, Topic::Other) + group.network.lost(3, Topic::Other) > 0
    });
    let disk = group.disk(1).copy().power_cut();
    group.shut_down(1);
    founding.result().unwrap_err();
    group.replace_disk(1, disk);
    group.network.heal();
    group.start(1);
    group.elect(1);
    group.table(1, "t");
    group.assert_equal();
}

#[test]
fn the_next_leader_finishes_an_addition_that_was_half_made() {
    let group = Group::of_three();
    group.start(4);
    group.network.lose(|_, _, topic| topic == Topic::Snapshot);
    let first = group.member(1);
    let addition = Background::run(move || block_on(first.add_member(4, address_of(4))));
    let is_known_to = |id| group.member(id).status().members().len() == 4;
    eventually("it is added", || is_known_to(2) && is_known_to(3));
    assert_eq!(voters(&group.member(2)), [1, 2, 3]);
    group.shut_down(1);
    addition.result().unwrap_err();
    group.network.heal();
    let leader = group.member(group.elect_any(&[2, 3]));
    eventually("it votes", || voters(&leader) == [1, 2, 3, 4]);
}

#[test]
fn a_member_is_replaced_under_its_own_id() {
    let group = Group::of_three();
    group.table(1, "t").put("k", "v").unwrap();
    group.crash(3, |_| SimFileSystem::new(0));
    block_on(group.member(1).remove_member(3)).unwrap();
    group.start(3);
    block_on(group.member(1).add_member(3, address_of(3))).unwrap();
    group.move_lead(1, 3);
    assert_eq!(group.assert_equal()["t"].len(), 1);
}

#[test]
fn the_membership_survives_a_restart_after_its_entries_are_purged() {
    let group = Group::founded(3, Setup::short_log());
    group.start(4);
    block_on(group.member(1).add_member(4, address_of(4))).unwrap();
    group.crash(4, SimFileSystem::kill);
    group.outrun(1, 4);
    group.assert_equal();
    eventually("it is trimmed", || group.member(2).status().log_bytes() <= 16 << 10);
    group.crash(2, |disk| disk.power_cut_keeping(|_| false));
    assert_eq!(voters(&group.start(2)), [1, 2, 3, 4]);
}

#[test]
fn members_that_all_call_initialize_at_once_found_one_group() {
    for round in 0..10 {
        let group = Group::new(Setup { replica: |it| it, ..Setup::default() });
        let members = [1, 2, 3].map(|id| group.start((id + round) % 3 + 1));
        let initialize =
            |it: Arc<Replica>| block_on(it.initialize((1..=3).map(|id| (id, address_of(id)))));
        let calls = members.map(|member| Background::run(move || initialize(member)));
        let refusals = calls.into_iter().filter_map(|call| call.result().err()).map(|it| it.kind());
        assert_eq!(Vec::from_iter(refusals), [IllegalState; 2]);
        group.assert_equal();

        group.network.isolate(1);
        wipe(&group, 1);
        group.network.lose(|_, to, topic| to == 1 && topic != Topic::Answer);
        let error = fails(initialize(group.member(1)), IllegalState);
        assert!(error.to_string().contains("do nothing"), "{error}");
    }
}

#[test]
fn the_survivor_of_a_lost_majority_keeps_every_commit_that_it_acknowledged() {
    let group = Group::of_three();
    let table = group.table(1, "t");
    group.catch_up(3);
    group.network.isolate(3);
    (0..20).for_each(|key| table.put([key], "").unwrap());
    fails(group.builder(2).leave_group(), pentimento::ErrorKind::AlreadyOpen);
    (1..=3).for_each(|id| group.crash(id, |disk| disk.power_cut_keeping(|_| false)));
    let crashed = group.disk(2);

    // A power cut at any call of `leave_group` loses nothing either.
    for call in 0.. {
        let disk = crashed.copy();
        group.replace_disk(2, disk.clone());
        disk.halt_at(call);
        let _ = group.builder(2).leave_group();
        let was_cut = disk.is_halted();
        group.replace_disk(2, disk.power_cut());
        assert!(group.builder(2).leave_group().unwrap() > group.builder(3).leave_group().unwrap());
        assert_eq!(contents(&group.db_builder(2).read_only().open(DIR).unwrap())["t"].len(), 20);
        if !was_cut {
            break;
        }
    }
    group.replace_disk(1, group.disk(2));
    (2..=3).for_each(|id| group.replace_disk(id, SimFileSystem::new(0)));
    group.builder(2).leave_group().unwrap_err();
    group.network.heal();
    (1..=3).for_each(|id| drop(group.start(id)));
    group.found();
    group.table(1, "t").put("after", "").unwrap();
    assert_eq!(group.assert_equal()["t"].len(), 21);
}

#[test]
fn a_member_with_no_room_for_the_database_is_given_up() {
    let group = Group::founded(1, Setup::default());
    let (first, table) = (group.member(1), group.table(1, "t"));
    (0..8).for_each(|key| table.put([key], vec![key; 1 << 20]).unwrap());
    group.start(2);
    let disk = group.disk(2);
    group.disk(2).before_call(move |call| {
        let is_of_log = call.path.starts_with(format!("{DIR}/pentimento.raft"));
        if !is_of_log && disk.used_bytes() > 5 << 20 {
            disk.fail_at(call.index, pentimento::testing::Fault::NoSpace);
        }
    });
    let adding = Background::run(move || block_on(first.add_member(2, address_of(2))));
    let error = fails(adding.result(), Io);
    assert!(error.to_string().contains("cannot store"), "{error}");
    assert_eq!(group.member(1).status().members().len(), 1);
    group.disk(2).before_call(|_| ());
    block_on(group.member(1).add_member(2, address_of(2))).unwrap();
    assert!(contents(&group.db(2)) == contents(&group.db(1)));
}
