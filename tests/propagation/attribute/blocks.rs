//! The attribute on `impl` blocks and traits: the nearest one wins.

use pentimento::Isolation::{self, *};
use pentimento::Propagation::Supports;
use pentimento::{Db, Result, transactional};

use self::ports::Ledger;
use crate::fixture::{in_transaction, within};

/// The level that the current transaction declared, and whether it is read-only.
type Seen = Option<(Option<Isolation>, bool)>;

fn seen(db: &Db) -> Result<Seen> {
    within(db, Supports, |scope| {
        Ok(scope.transaction().map(|_| (scope.declared_isolation(), scope.is_read_only())))
    })
}

struct Repository {
    store: Db,
}

struct Summary(bool);

#[transactional(db = self.store, isolation = Snapshot, read_only)]
impl Repository {
    const NAME: &str = "accounts";

    fn open() -> Result<Self> {
        let store = Db::in_memory();
        store.table(Self::NAME)?;
        Ok(Self { store })
    }

    fn summary(&self) -> Summary {
        Summary(in_transaction(&self.store))
    }

    fn covered(&self) -> Result<Seen> {
        seen(&self.store)
    }

    fn associated(db: &Db) -> Result<Seen> {
        seen(db)
    }

    #[transactional]
    fn overridden(&self) -> Result<Seen> {
        seen(&self.store)
    }

    #[pentimento::transactional(skip)]
    fn skipped(&self) -> Result<Seen> {
        seen(&self.store)
    }
}

#[test]
fn a_block_covers_the_methods_that_return_a_result_and_reach_a_database() -> Result<()> {
    let repository = Repository::open()?;
    assert_eq!(repository.covered()?, Some((Some(Snapshot), true)));
    assert_eq!(Repository::associated(&repository.store)?, Some((Some(Snapshot), true)));
    assert!(!repository.summary().0);
    assert_eq!(repository.skipped()?, None);
    Ok(())
}

#[test]
fn a_methods_attribute_replaces_all_the_blocks_settings_but_the_database() -> Result<()> {
    assert_eq!(Repository::open()?.overridden()?, Some((None, false)));
    Ok(())
}

pub const TRAIT_LEVEL: Isolation = ReadUncommitted;

mod ports {
    use pentimento::{Db, Result, transactional};

    use super::Seen;

    #[transactional(db = self.db(), isolation = crate::attribute::blocks::TRAIT_LEVEL)]
    pub trait Ledger<T> {
        fn db(&self) -> &Db;

        fn by_trait(&self) -> Result<Seen>;

        #[transactional(isolation = ReadCommitted, read_only = flag, retry)]
        fn by_trait_method(&self, flag: bool, _value: T) -> Result<Seen>;

        #[transactional(isolation = ReadCommitted)]
        fn by_method(&self) -> Result<Seen>;

        #[transactional(isolation = RepeatableRead)]
        fn provided(&self) -> Result<Seen> {
            super::seen(self.db())
        }
    }
}

/// Both traits of this name export a macro, and the two must not clash.
mod namesake {
    #[pentimento::transactional(read_only)]
    pub trait Ledger {
        fn provided(db: &pentimento::Db) -> pentimento::Result<super::Seen> {
            super::seen(db)
        }
    }

    impl Ledger for () {}

    #[test]
    fn a_trait_of_the_same_name_has_its_own_settings() {
        assert_eq!(<()>::provided(&pentimento::Db::in_memory()).unwrap(), Some((None, true)));
    }
}

macro_rules! ledger {
    ($(#[$attribute:meta])* $name:ident) => {
        struct $name(Db);

        $(#[$attribute])*
        impl Ledger<u8> for $name {
            fn db(&self) -> &Db {
                &self.0
            }

            fn by_trait(&self) -> Result<Seen> {
                seen(&self.0)
            }

            fn by_trait_method(&self, flag: bool, _value: u8) -> Result<Seen> {
                seen(&self.0).map(|seen| seen.filter(|_| flag))
            }

            #[transactional(db = self.0, isolation = Serializable)]
            fn by_method(&self) -> Result<Seen> {
                seen(&self.0)
            }
        }
    };
}

ledger!(
    #[transactional(inherit)]
    Inheriting
);
ledger!(
    #[transactional(inherit, isolation = Snapshot)]
    Overriding
);
ledger!(Plain);

fn levels(ledger: &dyn Ledger<u8>) -> [Option<Isolation>; 4] {
    [ledger.by_trait(), ledger.by_trait_method(true, 0), ledger.by_method(), ledger.provided()]
        .map(|seen| seen.unwrap().and_then(|(level, _)| level))
}

#[test]
fn the_order_is_method_then_impl_then_trait_method_then_trait() {
    let db = Db::in_memory();
    let inherited = [ReadUncommitted, ReadCommitted, Serializable, RepeatableRead];
    assert_eq!(levels(&Inheriting(db.clone())), inherited.map(Some));
    let overridden = [Snapshot, Snapshot, Serializable, RepeatableRead];
    assert_eq!(levels(&Overriding(db.clone())), overridden.map(Some));
    assert_eq!(levels(&Plain(db)), [None, None, Some(Serializable), Some(RepeatableRead)]);
}

#[test]
fn a_local_trait_passes_on_its_parameter_and_scope_names() {
    #[transactional(propagation = Nested, scope = scope)]
    trait Recursive {
        fn depth(db: &Db, remaining: u8) -> Result<u8>;
    }

    #[transactional(inherit)]
    impl Recursive for () {
        fn depth(db: &Db, remaining: u8) -> Result<u8> {
            let below = if remaining == 0 { 0 } else { Self::depth(db, remaining - 1)? };
            Ok(below + u8::from(scope.has_savepoint()))
        }
    }
    assert_eq!(<()>::depth(&Db::in_memory(), 3).unwrap(), 3);
}
