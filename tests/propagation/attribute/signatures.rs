//! The attribute leaves a function's signature and body meaning what they meant.

use std::fmt::Display;
use std::sync::Arc;

use pentimento::{Db, Error, Result, Table, transactional};

use crate::fixture::{AppError, in_transaction, keys, lose_a_conflict, open_at_snapshot};

#[derive(Clone)]
struct Notes {
    db: Db,
    table: Table,
    lines: Vec<String>,
}

type Outcome<T> = Result<T, AppError>;

impl Notes {
    fn new() -> Self {
        let (db, table) = open_at_snapshot();
        Self { db, table, lines: vec!["first".to_owned()] }
    }

    fn push(&mut self, line: impl Display) {
        self.lines.push(line.to_string());
    }

    /// Makes the first attempt of the current transaction its last but one.
    fn conflict_once(&self) -> Result<()> {
        match self.table.get("contested")? {
            None => lose_a_conflict(&self.db, &self.table),
            Some(_) => Ok(()),
        }
    }

    #[transactional]
    fn append(&mut self, line: impl Display) -> Outcome<&mut String> {
        self.push(line);
        self.lines.last_mut().ok_or(AppError::Fatal)
    }

    #[transactional(retry)]
    fn longer<'a>(&'a self, other: &'a str) -> Result<&'a str> {
        self.conflict_once()?;
        if other.len() > self.lines[0].len() {
            return Ok(other);
        }
        Ok(&self.lines[0])
    }

    #[transactional]
    fn lengths(&self, extra: usize) -> Result<impl Iterator<Item = usize>> {
        Ok(self.lines.iter().map(move |line| line.len() + extra))
    }

    #[transactional]
    fn boxed(&self) -> Result<Box<dyn Display + '_>, Box<dyn std::error::Error>> {
        Ok(Box::new(&self.lines[0]))
    }

    #[transactional]
    fn into_lines(self) -> Result<Vec<String>> {
        Ok(self.lines)
    }

    #[transactional(retry)]
    fn count_attempts(&mut self, attempts: &mut u32) -> Result<()> {
        *attempts += 1;
        self.push(attempts);
        self.conflict_once()
    }

    #[transactional(retry)]
    fn consume(
        mut self,
        mut more: Vec<String>,
        (a, [b, _]): (String, [u8; 2]),
        _: Db,
    ) -> Result<Self> {
        more.push(format!("{a}{b}"));
        self.lines.extend(more);
        self.conflict_once()?;
        Ok(self)
    }

    #[transactional(retry)]
    fn shared(self: Arc<Self>, suffix: impl Display + Clone) -> Result<String> {
        self.conflict_once()?;
        Ok(format!("{}{suffix}", self.lines[0]))
    }
}

#[test]
fn borrows_and_opaque_types_can_be_returned() {
    let mut notes = Notes::new();
    notes.append(2).unwrap().push('!');
    assert_eq!(notes.longer("one").unwrap(), "first");
    assert_eq!(notes.longer("longest").unwrap(), "longest");
    assert_eq!(notes.lengths(1).unwrap().collect::<Vec<_>>(), [6, 3]);
    assert_eq!(notes.boxed().unwrap().to_string(), "first");
    assert_eq!(notes.into_lines().unwrap(), ["first", "2!"]);
}

#[test]
fn each_attempt_gets_fresh_values_and_the_same_references() {
    let consumed = Notes::new().consume(vec!["x".into()], ("y".into(), [1, 2]), Db::in_memory());
    assert_eq!(consumed.unwrap().lines, ["first", "x", "y1"]);
    assert_eq!(Arc::new(Notes::new()).shared('?').unwrap(), "first?");
    let (mut notes, mut attempts) = (Notes::new(), 0);
    notes.count_attempts(&mut attempts).unwrap();
    assert_eq!(attempts, 2);
    assert_eq!(notes.lines, ["first", "1", "2"]);
}

#[test]
fn generics_patterns_and_arguments_that_cannot_be_cloned_work() {
    struct Unique(&'static str);

    #[transactional(db = store)]
    fn save<const N: usize, E>(
        store: Arc<Db>,
        Unique(key): Unique,
        fail: Option<E>,
    ) -> Result<usize, E>
    where
        E: From<Error>,
    {
        #![allow(clippy::needless_return)]
        store.table("t")?.put(key, "")?;
        return fail.map_or(Ok(N), Err);
    }
    let (db, table) = open_at_snapshot();
    let db = Arc::new(db);
    assert_eq!(save::<3, AppError>(db.clone(), Unique("kept"), None), Ok(3));
    assert_eq!(save::<3, _>(db, Unique("lost"), Some(AppError::Fatal)), Err(AppError::Fatal));
    assert_eq!(keys(&table), ["kept"]);
}

#[test]
fn the_expansion_neither_takes_nor_needs_any_of_the_users_names() {
    #[no_implicit_prelude]
    mod bare {
        #[::pentimento::transactional(retry, read_only, no_rollback_for = _)]
        pub fn sum(
            db: &::pentimento::Db,
            scope: u8,
            retry: u8,
            result: u8,
        ) -> ::pentimento::Result<u8> {
            ::core::result::Result::Ok(scope + retry + result)
        }
    }
    assert_eq!(bare::sum(&Db::in_memory(), 1, 2, 4).unwrap(), 7);
}

macro_rules! probe {
    ($(#[$attribute:meta])* $name:ident -> $returned:ty) => {
        impl Notes {
            $(#[$attribute])*
            fn $name(&self) -> $returned {
                Ok(in_transaction(&self.db))
            }
        }
    };
}
probe!(#[transactional(retry)] is_inside -> Result<bool>);

#[test]
fn methods_that_a_macro_writes_can_be_annotated() {
    assert!(Notes::new().is_inside().unwrap());
}
