//! The example's service, over HTTP on the loopback address, with one thread for the server.

#[path = "../../examples/http.rs"]
#[expect(dead_code, reason = "its `main` is not run")]
mod service;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use pentimento::{Db, Isolation, TxOptions};

use crate::common::{PATIENCE, eventually};

fn send(server: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!("{request} HTTP/1.1\r\nHost: bank\r\nConnection: close\r\n\r\n");
    stream.write_all(head.as_bytes()).map(|()| stream).unwrap()
}

/// The response's status and body.
fn receive(mut stream: TcpStream) -> String {
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    format!("{} {body}", head.split(' ').nth(1).unwrap()).trim_end().to_owned()
}

#[test]
fn a_client_that_hangs_up_in_mid_transfer_leaves_no_trace() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::builder().lock_timeout(2 * PATIENCE).open(&dir).unwrap();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build();
    let runtime = runtime.unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let server = listener.local_addr().unwrap();
    let router = runtime.block_on(service::router(db.to_async())).unwrap();
    runtime.spawn(axum::serve(listener, router).into_future());
    let ask = |request: &str| receive(send(server, request));
    assert_eq!([ask("PUT /accounts/ada/100"), ask("PUT /accounts/bo/0")], ["200", "200"]);
    assert!(ask("POST /transfers/ada/nobody/1").starts_with("404"));
    assert!(ask("POST /transfers/ada/bo/101").starts_with("422"));

    let (accounts, holder) =
        (db.typed_table::<String, u32>("accounts").unwrap(), db.begin().unwrap());
    holder.get_for_update(&accounts, "bo").unwrap();
    let dirty = db.begin_with(TxOptions::new().isolation(Isolation::ReadUncommitted)).unwrap();
    let client = send(server, "POST /transfers/ada/bo/30");
    eventually("the transfer waits for its second account", || !db.lock_waits().is_empty());
    assert_eq!(dirty.get(&accounts, "ada").unwrap(), Some(70));
    assert_eq!(ask("GET /accounts/ada"), "200 100");
    drop(client);
    eventually("the transfer is rolled back", || dirty.get(&accounts, "ada").unwrap() == Some(100));
    assert!(db.lock_waits().is_empty());
    drop(holder);

    let clients = Vec::from_iter((0..50).map(|_| send(server, "POST /transfers/ada/bo/1")));
    assert!(clients.into_iter().all(|client| receive(client) == "200"));
    assert_eq!([ask("GET /accounts/ada"), ask("GET /accounts/bo")], ["200 50", "200 50"]);
}
