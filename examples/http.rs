//! A bank behind HTTP, on axum. Each request is a transaction, and none blocks a thread.
//!
//! ```text
//! cargo run --example http
//! curl -X PUT  127.0.0.1:3000/accounts/ada/100
//! curl -X PUT  127.0.0.1:3000/accounts/bo/0
//! curl -X POST 127.0.0.1:3000/transfers/ada/bo/30
//! curl 127.0.0.1:3000/accounts/bo
//! ```
//!
//! If a client hangs up, the server drops its handler's future, and that rolls the transfer back.

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use pentimento::{AsyncDb, AsyncTable, Db, ErrorKind, transactional};

#[derive(Debug, thiserror::Error)]
enum BankError {
    #[error("there is no account {0:?}")]
    NoAccount(String),
    #[error("the balance of {0:?} would be out of range")]
    OutOfRange(String),
    #[error(transparent)]
    Store(#[from] pentimento::Error),
}

type Result<T, E = BankError> = std::result::Result<T, E>;

#[derive(Clone)]
struct Bank {
    db: AsyncDb,
    accounts: AsyncTable<String, u32>,
}

impl Bank {
    async fn balance(&self, name: &str) -> Result<u32> {
        self.accounts.get(name).await?.ok_or_else(|| BankError::NoAccount(name.into()))
    }

    #[transactional(propagation = Mandatory)]
    async fn change(&self, name: &str, by: i64) -> Result<()> {
        let balance = u32::try_from(i64::from(self.balance(name).await?) + by);
        let balance = balance.map_err(|_| BankError::OutOfRange(name.into()))?;
        Ok(self.accounts.put(name, balance).await?)
    }

    #[transactional(retry)]
    async fn transfer(&self, from: &str, to: &str, amount: u32) -> Result<()> {
        self.change(from, -i64::from(amount)).await?;
        self.change(to, amount.into()).await
    }
}

async fn open(State(bank): State<Bank>, Path((name, sum)): Path<(String, u32)>) -> Result<()> {
    Ok(bank.accounts.insert(name, sum).await?)
}

async fn balance(State(bank): State<Bank>, Path(name): Path<String>) -> Result<String> {
    Ok(bank.balance(&name).await?.to_string())
}

async fn transfer(State(bank): State<Bank>, Path(path): Path<(String, String, u32)>) -> Result<()> {
    let (from, to, amount) = path;
    bank.transfer(&from, &to, amount).await
}

impl IntoResponse for BankError {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::NoAccount(_) => StatusCode::NOT_FOUND,
            Self::OutOfRange(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Store(error) if error.kind() == ErrorKind::DuplicateKey => StatusCode::CONFLICT,
            Self::Store(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, self.to_string()).into_response()
    }
}

/// The service's routes.
pub async fn router(db: AsyncDb) -> pentimento::Result<Router> {
    let bank = Bank { accounts: db.typed_table("accounts").await?, db };
    let routes = Router::new()
        .route("/accounts/{name}", get(balance))
        .route("/accounts/{name}/{sum}", put(open))
        .route("/transfers/{from}/{to}/{amount}", post(transfer));
    Ok(routes.with_state(bank))
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let db = Db::builder().open_async(dir.path()).await?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, router(db).await?).await?)
}
