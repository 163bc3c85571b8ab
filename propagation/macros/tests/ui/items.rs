use pentimento_macros::transactional;

pub struct Db;

#[transactional]
pub async fn asynchronous(db: &Db) -> Result<&Db, ()> {
    Ok(db)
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
pub struct Service;

#[transactional]
impl Service {
    pub async fn asynchronous(&self) -> Result<(), ()> {
        Ok(())
    }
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
