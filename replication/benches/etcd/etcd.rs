//! Three etcd processes with their default settings, under which a put is synced on a majority. The
//! clients share one gRPC connection to the leader, as those of etcd's own library do.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use h2::client::SendRequest;

use crate::load::{self, Client, Figures, Row};

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[derive(Clone)]
struct Connection(SendRequest<Bytes>);

impl Client for Connection {
    async fn put(&mut self, row: &Row) -> Result<()> {
        // gRPC's prefix, and then a `PutRequest`, whose fields 1 and 2 are the key and the value.
        let ((key, value), length) = (row.split_at(8), row.len() as u8 + 4);
        let message =
            [&[0, 0, 0, 0, length, 0x0a, 8], key, &[0x12, value.len() as u8], value].concat();
        let request = http::Request::post("http://localhost/etcdserverpb.KV/Put");
        let request = request.header("content-type", "application/grpc").header("te", "trailers");
        let (response, mut body) =
            self.0.clone().ready().await?.send_request(request.body(())?, false)?;
        body.send_data(message.into(), true)?;
        let mut response = response.await?.into_body();
        while let Some(data) = response.data().await {
            response.flow_control().release_capacity(data?.len())?;
        }
        let trailers = response.trailers().await?.context("etcd refused a put")?;
        ensure!(trailers.get("grpc-status").is_some_and(|it| it == "0"), "etcd said {trailers:?}");
        Ok(())
    }
}

fn find_leader(addresses: &[String]) -> Result<String> {
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(30) {
        let mut status = Command::new("etcdctl");
        let status =
            status.args(["--endpoints", &addresses.join(","), "endpoint", "status"]).output()?;
        let status = String::from_utf8(status.stdout)?;
        // The columns are the address, the id, the version, the size and whether it leads.
        let mut rows = status.lines().map(|line| Vec::from_iter(line.split(", ")));
        if let Some(leader) = rows.find(|columns| columns.get(4) == Some(&"true")) {
            return Ok(leader[0].into());
        }
    }
    bail!("etcd elected no leader")
}

pub fn over_grpc(root: &Path, clients: usize) -> Result<Figures> {
    let free = (0..6).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let addresses =
        free.into_iter().map(|it| Ok(it.local_addr()?.to_string())).collect::<Result<Vec<_>>>()?;
    let (for_clients, for_peers) = addresses.split_at(3);
    let cluster = [0, 1, 2].map(|id| format!("m{id}=http://{}", for_peers[id])).join(",");
    let start = |id: usize| {
        let [client, peer] = [for_clients, for_peers].map(|it| format!("http://{}", it[id]));
        let mut etcd = Command::new("etcd");
        etcd.args(["--name", &format!("m{id}"), "--initial-cluster", &cluster]);
        etcd.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
        etcd.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        etcd.arg("--data-dir").arg(root.join(format!("etcd-{id}"))).stderr(Stdio::null());
        etcd.spawn().map(Server).context("cannot run `etcd`; put it and `etcdctl` on the PATH")
    };
    let (_servers, leader) = ([start(0)?, start(1)?, start(2)?], find_leader(for_clients)?);
    load::runtime()?.block_on(async {
        let stream = tokio::net::TcpStream::connect(leader).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = h2::client::handshake(stream).await?;
        tokio::spawn(connection);
        load::run(vec![Connection(sender); clients]).await
    })
}
