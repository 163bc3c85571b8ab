//! Three members in processes of their own. The clients are tasks in the leader's, or call it over TCP.

use std::path::Path;

use anyhow::{Context, Result, bail};
use pentimento::AsyncTable;
use pentimento_replication::Replica;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::load::{self, Client, Figures, Row};
use crate::process::Process;

impl Client for AsyncTable {
    async fn put(&mut self, row: &Row) -> Result<()> {
        Ok(AsyncTable::put(self, &row[..8], &row[8..]).await?)
    }
}

impl Client for TcpStream {
    async fn put(&mut self, row: &Row) -> Result<()> {
        self.write_all(row).await?;
        Ok(self.read_u8().await.map(drop)?)
    }
}

async fn serve(mut stream: TcpStream, mut table: AsyncTable) -> Result<()> {
    let mut row = [0; _];
    stream.set_nodelay(true)?;
    loop {
        stream.read_exact(&mut row).await?;
        Client::put(&mut table, &row).await?;
        stream.write_u8(0).await?;
    }
}

/// What the leader does for the parent.
pub fn answer(replica: &Replica, request: &[&str]) -> Result<String> {
    let (table, runtime) = (replica.db().table("rows")?.to_async(), load::runtime()?);
    match request {
        ["run", clients] => {
            let figures = runtime.block_on(load::run(vec![table; clients.parse()?]))?;
            Ok(figures.map(|it| it.to_string()).join(" "))
        }
        ["listen"] => {
            let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
            let address = listener.local_addr()?.to_string();
            let accept = async move {
                while let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(serve(stream, table.clone()));
                }
            };
            std::thread::spawn(move || runtime.block_on(accept));
            Ok(address)
        }
        _ => bail!("cannot understand {request:?}"),
    }
}

pub fn embedded(root: &Path, clients: usize) -> Result<Figures> {
    let answer = Process::start_group(root)?.0[0].ask(&format!("run {clients}"))?;
    let figures = answer.split(' ').map(str::parse).collect::<Result<Vec<_>, _>>()?;
    figures.try_into().ok().context("a wrong number of figures")
}

pub fn over_tcp(root: &Path, clients: usize) -> Result<Figures> {
    let (mut members, _) = Process::start_group(root)?;
    let address = members[0].ask("listen")?;
    load::runtime()?.block_on(async {
        let mut streams = Vec::new();
        for _ in 0..clients {
            streams.push(TcpStream::connect(&address).await?);
        }
        streams.iter().try_for_each(|stream| stream.set_nodelay(true))?;
        load::run(streams).await
    })
}
