//! Callers that do not belong to the group.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use pentimento::ErrorKind::{InvalidArgument, Io};

use crate::basics::{PATIENCE, fails, seed};
use crate::harness::{Group, Setup, address_of, block_on};

/// Waits until the member hangs up, and returns what it said.
fn until_closed(mut stream: TcpStream) -> Vec<u8> {
    let mut said = Vec::new();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    if let Err(error) = stream.read_to_end(&mut said) {
        use std::io::ErrorKind::{TimedOut, WouldBlock};
        assert!(!matches!(error.kind(), TimedOut | WouldBlock), "it kept the connection");
    }
    said
}

/// Passes connections on to `address`, and records what the callers send.
fn eavesdrop(address: SocketAddr) -> (SocketAddr, Arc<Mutex<Vec<Vec<u8>>>>) {
    let (listener, heard) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<Vec<u8>>>>::default());
    let result = (listener.local_addr().unwrap(), Arc::clone(&heard));
    std::thread::spawn(move || -> std::io::Result<()> {
        for (number, caller) in listener.incoming().enumerate() {
            let (mut caller, mut member, heard) =
                (caller?, TcpStream::connect(address)?, Arc::clone(&heard));
            let (mut from_member, mut to_caller) = (member.try_clone()?, caller.try_clone()?);
            heard.lock().unwrap().push(Vec::new());
            std::thread::spawn(move || std::io::copy(&mut from_member, &mut to_caller));
            std::thread::spawn(move || {
                let mut buffer = [0; 4096];
                while let Ok(read @ 1..) = caller.read(&mut buffer) {
                    heard.lock().unwrap()[number].extend(&buffer[..read]);
                    let _ = member.write_all(&buffer[..read]);
                }
            });
        }
        Ok(())
    });
    result
}

#[test]
fn a_member_with_another_secret_gets_nothing() {
    let group = Group::of_three();
    group.table(1, "t").put("k", "v").unwrap();
    let stranger = group.start_with(4, group.builder(4).secret("another")).unwrap();
    let error = fails(block_on(group.member(1).add_member(4, address_of(4))), Io);
    assert!(error.to_string().contains("secret"), "{error}");
    assert!(
        stranger.db().table_names().unwrap().is_empty() && stranger.status().members().is_empty()
    );
}

#[test]
fn a_member_of_another_group_with_the_same_secret_is_refused_and_undisturbed() {
    let (ours, theirs) = (Group::founded(2, Setup::default()), Group::new(Setup::default()));
    let other = theirs.start_with(2, theirs.builder(2).secret(&ours.secret)).unwrap();
    block_on(other.initialize([(2, address_of(2))])).unwrap();
    other.db().table("theirs").unwrap();
    block_on(ours.member(1).remove_member(2)).unwrap();

    for (id, why) in [(2, "another group"), (3, "it is member 2")] {
        ours.network.plug(id, other.address());
        let error = fails(block_on(ours.member(1).add_member(id, address_of(id))), InvalidArgument);
        assert!(error.to_string().contains(why), "{error}");
    }
    other.db().table("theirs").unwrap().put("k", "v").unwrap();
}

#[test]
fn a_leader_that_reaches_another_groups_member_at_a_known_address_changes_nothing_there() {
    let (ours, theirs) = (Group::of_three(), Group::new(Setup::default()));
    let other = theirs.start_with(3, theirs.builder(3).secret(&ours.secret)).unwrap();
    block_on(other.initialize([(3, address_of(3))])).unwrap();
    let before = (other.status().term(), other.leader());
    ours.move_lead(1, 2);
    ours.shut_down(3);
    ours.network.plug(3, other.address());
    ours.table(2, "ours");
    let sent = || ours.network.delivered(3, pentimento_replication::testing::Topic::Heartbeat);
    let first = sent();
    crate::basics::eventually("it has called often", || sent() > first + 5);
    assert_eq!((other.status().term(), other.leader()), before);
    assert!(other.db().table_names().unwrap().is_empty());
}

#[test]
fn garbage_long_frames_and_silence_are_cut_off_while_the_group_works() {
    let (group, mut rng) = (Group::of_three(), fastrand::Rng::with_seed(seed()));
    let (table, address) = (group.table(1, "t"), group.member(2).address());
    let mut noise = vec![0; 1 << 20];
    rng.fill(&mut noise);
    let as_long_as_a_handshake = [&[0, 48][..], &noise[..48]].concat();
    let inputs = [
        &noise[..],
        b"GET / HTTP/1.1\r\n\r\n",
        &[0xff; 100],
        &[0; 100],
        &as_long_as_a_handshake,
        &[0, 48, 1],
        &[],
    ];
    let send = |input: &[u8]| {
        let mut stream = TcpStream::connect(address).unwrap();
        let _ = stream.write_all(input);
        stream
    };
    let callers = Vec::from_iter(inputs.into_iter().chain([&[][..]; 200]).map(send));
    // The leader must make new connections through that crowd.
    group.move_lead(1, 3);
    group.network.isolate(1);
    group.table(3, table.name()).put("k", "v").unwrap();
    callers.into_iter().for_each(|caller| assert_eq!(until_closed(caller), b""));
}

#[test]
fn traffic_shows_no_rows_and_cannot_be_played_again() {
    let group = Group::new(Setup::default());
    let (_, second) = (group.start(1), group.start(2));
    let (tapped, heard) = eavesdrop(second.address());
    group.network.plug(2, tapped);
    group.found();
    group.table(1, "confidential").put("confidential", "confidential").unwrap();
    group.assert_equal();
    let heard = heard.lock().unwrap().clone();
    assert!(
        heard.concat().len() > 300 && !heard.concat().windows(12).any(|it| it == b"confidential")
    );

    group.crash(2, |_| pentimento::testing::SimFileSystem::new(0));
    group.network.isolate(2);
    let fresh = group.start(2);
    for recording in heard {
        let mut stream = TcpStream::connect(fresh.address()).unwrap();
        let _ = stream.write_all(&recording);
        assert!(until_closed(stream).len() <= 50, "it went on past the handshake");
    }
    assert!(fresh.status().members().is_empty() && fresh.status().term() == 0);
}
