//! Replays the same call trees as async scopes, on a single-threaded executor.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use futures_lite::StreamExt;
use futures_lite::future::{block_on, yield_now, zip};
use pentimento::{AsyncDb, AsyncScope, AsyncTable, BoxError, Error};

use super::case::{Call, Case, Event, Level, Outcome, Phase, Probe, Step};
use super::{cases, completion_of, definition_of, open};
use crate::fixture::keys;

/// Two cases run at once, and yield to each other at every step. One has closures for callbacks, and
/// the other futures.
#[test]
fn every_recorded_call_tree_replays_as_a_task() {
    let cases = cases();
    for (one, other) in cases.iter().zip(cases.iter().rev()) {
        block_on(zip(replay(one, false), replay(other, true)));
    }
}

async fn replay(case: &Case, has_futures: bool) {
    let (db, table) = open(case);
    let events = Arc::default();
    let replay = Replay { db: db.to_async(), table: table.to_async(), events, has_futures };
    let _ = replay.call(&case.root).await;
    assert_eq!(*replay.events.lock().unwrap(), case.expected_events(), "{}", case.id);
    assert_eq!(keys(&table), case.committed, "{}", case.id);
}

struct Replay {
    db: AsyncDb,
    table: AsyncTable,
    events: Arc<Mutex<Vec<Event>>>,
    has_futures: bool,
}

impl Replay {
    fn emit(&self, event: Event) {
        self.events.lock().unwrap().push(event);
    }

    fn call<'a>(
        &'a self,
        call: &'a Call,
    ) -> Pin<Box<dyn Future<Output = Result<(), Outcome>> + Send + 'a>> {
        let scope = self.db.scope(definition_of(call), move |scope| async move {
            self.emit(Event::Enter(call.id));
            for step in &call.steps {
                yield_now().await;
                self.step(&scope, step).await?;
            }
            if call.end == Outcome::Ok { Ok(()) } else { Err(call.end) }
        });
        Box::pin(async {
            let result = scope.await;
            self.emit(Event::Exit(call.id, result.err().unwrap_or(Outcome::Ok)));
            result
        })
    }

    async fn step(&self, scope: &AsyncScope, step: &Step) -> Result<(), Outcome> {
        match step {
            Step::Put(key) => self.table.put(key, "").await?,
            Step::Read => {
                let mut keys = Vec::new();
                let mut rows = self.table.iter();
                while let Some((key, _)) = rows.try_next().await? {
                    keys.push(String::from_utf8(key.to_vec()).unwrap());
                }
                self.emit(Event::Read(keys));
            }
            Step::Probe => self.emit(Event::Probe(Probe {
                active: scope.transaction().is_some(),
                new: scope.is_new_transaction(),
                savepoint: scope.has_savepoint(),
                rollback_only: scope.is_rollback_only(),
                isolation: scope.declared_isolation().map(Level),
                read_only: scope.is_read_only(),
            })),
            Step::SetRollbackOnly => scope.set_rollback_only(),
            Step::Register(label) => self.register(scope, label, None)?,
            Step::RegisterFailing(label, phase) => self.register(scope, label, Some(*phase))?,
            Step::Call(child) => self.call(child).await?,
            Step::Try(child) => self.call(child).await.unwrap_or(()),
        }
        Ok(())
    }

    fn register(
        &self,
        scope: &AsyncScope,
        label: &str,
        failing: Option<Phase>,
    ) -> Result<(), Error> {
        let callback = |phase, event| {
            let events = Arc::clone(&self.events);
            move || -> Result<(), BoxError> {
                events.lock().unwrap().push(event);
                if failing == Some(phase) { Err("as the case asks".into()) } else { Ok(()) }
            }
        };
        let before = callback(Phase::BeforeCommit, Event::BeforeCommit(label.into()));
        let after = callback(Phase::AfterCommit, Event::AfterCommit(label.into()));
        if self.has_futures {
            scope.before_commit_async(after_a_yield(before))?;
            scope.after_commit_async(after_a_yield(after))?;
        } else {
            scope.before_commit(before).and_then(|()| scope.after_commit(after))?;
        }
        let (events, label) = (Arc::clone(&self.events), label.to_owned());
        scope.after_completion(move |completion| {
            events.lock().unwrap().push(Event::AfterCompletion(label, completion_of(completion)));
        })
    }
}

async fn after_a_yield<T>(callback: impl FnOnce() -> T) -> T {
    yield_now().await;
    callback()
}
