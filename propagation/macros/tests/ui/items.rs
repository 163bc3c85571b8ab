use std::pin::Pin;

use pentimento_macros::transactional;

pub struct Db;

#[transactional]
pub fn ends_in_no_block(db: &Db) -> impl Future<Output = Result<&Db, ()>> {
    std::future::ready(Ok(db))
}

#[transactional]
pub const fn constant(db: &Db) -> Result<&Db, ()> {
    Ok(db)
}

#[transactional]
pub fn returns_nothing(_db: &Db) {}

#[transactional]
pub fn returns_an_option(db: &Db) -> Option<&Db> {
    Some(db)
}

#[transactional]
pub fn has_no_database() -> Result<(), ()> {
    Ok(())
}

#[transactional]
pub fn returns_early(db: &Db, at_once: bool) -> Pin<Box<dyn Future<Output = Result<(), ()>>>> {
    if at_once {
        let _ = db;
        return Box::pin(async move { Ok(()) });
    }
    Box::pin(async move { Ok(()) })
}

#[transactional]
pub struct Service;

#[transactional]
impl Service {
    #[transactional]
    pub async fn asynchronous(&self) {}
}

pub trait Unmarked {
    #[transactional]
    fn required(&self) -> Result<(), ()>;
}

#[transactional]
pub trait Fieldless {
    fn provided(&self) -> Result<(), ()> {
        Ok(())
    }
}

fn main() {}
