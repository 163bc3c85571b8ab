//! Pins the bytes that a member stores and sends. A change to them needs a new `FORMAT_VERSION`.

use std::collections::BTreeMap;

use openraft::raft::{AppendEntriesRequest, VoteRequest, VoteResponse};
use openraft::{BasicNode, EntryPayload};
use serde::Serialize;
use tokio::net::{TcpListener, TcpStream};

use crate::channel::{Channel, Key, Side};
use crate::protocol::{Hello, Purpose, Reply, Request};
use crate::records::{Flushed, Identity, Purged, encode};
use crate::types::{Command, Entry, GroupId, LogId, Membership, StoredMembership, Vote};

fn log_id() -> LogId {
    LogId::new(5.into(), 9)
}

fn membership() -> Membership {
    BTreeMap::from([(2, BasicNode::new("h:1"))]).into()
}

#[track_caller]
fn assert_encodes(value: impl Serialize, bytes: &[u8]) {
    assert_eq!(encode(&value), bytes);
}

#[test]
fn the_stored_records_keep_their_bytes() {
    let entry = |payload| Entry { log_id: log_id(), payload };
    let commits = Command::Commits { leadership: 7, first: 3, commits: vec!["ab".into()] };
    assert_encodes(entry(EntryPayload::Blank), &[5, 9, 0]);
    assert_encodes(entry(EntryPayload::Normal(Command::Barrier)), &[5, 9, 1, 0]);
    assert_encodes(entry(EntryPayload::Normal(commits)), b"\x05\x09\x01\x01\x07\x03\x01\x02ab");
    assert_encodes(
        entry(EntryPayload::Membership(membership())),
        b"\x05\x09\x02\x01\x01\x02\x01\x02\x03h:1",
    );
    assert_encodes(Vote::new_committed(5, 2), &[5, 1, 2, 1]);
    assert_encodes(Purged(log_id()), &[5, 9]);
    assert_encodes(Identity { id: 2, group: GroupId(7) }, &[2, 7]);
    let memberships = vec![StoredMembership::new(Some(log_id()), membership())];
    let flushed = Flushed { applied: Some(log_id()), memberships };
    assert_encodes(flushed, b"\x01\x05\x09\x01\x01\x05\x09\x01\x01\x02\x01\x02\x03h:1");
}

#[test]
fn the_messages_keep_their_bytes() {
    let (vote, last) = (Vote::new(5, 2), Some(log_id()));
    let hello = Hello { format_version: 1, group: GroupId(7), to: 2, purpose: Purpose::Requests };
    assert_encodes(hello, &[1, 7, 2, 2]);
    let append =
        AppendEntriesRequest { vote, prev_log_id: last, entries: vec![], leader_commit: None };
    assert_encodes(Request::Append(append), &[0, 5, 1, 2, 0, 1, 5, 9, 0, 0]);
    assert_encodes(Request::Vote(VoteRequest::new(vote, last)), &[1, 5, 1, 2, 0, 1, 5, 9, 0]);
    assert_encodes(Reply::Append(Ok(last)), &[0, 0, 1, 5, 9]);
    assert_encodes(Reply::Vote(VoteResponse::new(vote, last, true)), &[1, 5, 1, 2, 0, 1, 1, 5, 9]);
}

#[tokio::test]
async fn a_message_over_its_limit_is_refused_even_from_a_caller_with_the_secret() {
    const LIMIT: usize = 200_000;
    for (bytes, fits) in [(LIMIT - 3, true), (LIMIT - 2, false), (50 * LIMIT, false)] {
        let (listener, key) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Key::of(b"secret"));
        let send = async {
            let stream = TcpStream::connect(listener.local_addr()?).await?;
            Channel::open(stream, &key, Side::Caller).await?.send(&vec![0_u8; bytes]).await
        };
        let receive = async {
            let mut channel =
                Channel::open(listener.accept().await?.0, &key, Side::Listener).await?;
            channel.receive::<Vec<u8>>(LIMIT).await
        };
        let (_, received) = tokio::join!(send, receive);
        assert_eq!(received.ok().map(|it| it.len()), fits.then_some(bytes));
    }
}
