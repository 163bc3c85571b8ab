//! Decides which messages between members arrive, and how late.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use pentimento_replication::testing::{Link, Links, Topic};

/// Given a message's sender, receiver and topic, says how late it is, or `None` if it is lost.
type Rule = Box<dyn FnMut(u64, u64, Topic) -> Option<Duration> + Send>;

#[derive(Clone, Default)]
pub struct Network(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Of the members that are running. A port that one has left may be another test's by now.
    addresses: BTreeMap<u64, SocketAddr>,
    rule: Option<Rule>,
    /// The receiver and topic of each message so far, and whether it arrived.
    seen: Vec<(u64, Topic, bool)>,
}

impl Network {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn links(&self) -> Links {
        let network = self.clone();
        Arc::new(move |from, to, topic| {
            let mut state = network.state();
            let address = state.addresses.get(&from).and(state.addresses.get(&to)).copied();
            let delay =
                state.rule.as_mut().map_or(Some(Duration::ZERO), |rule| rule(from, to, topic));
            let link = address.zip(delay).map(|(address, delay)| Link { address, delay });
            state.seen.push((to, topic, link.is_some()));
            link
        })
    }

    pub fn plug(&self, id: u64, address: SocketAddr) {
        self.state().addresses.insert(id, address);
    }

    pub fn unplug(&self, id: u64) {
        self.state().addresses.remove(&id);
    }

    /// Replaces the last rule.
    pub fn delay(&self, rule: impl FnMut(u64, u64, Topic) -> Option<Duration> + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
    }

    /// Loses the messages that `is_lost` chooses, and no others.
    pub fn lose(&self, mut is_lost: impl FnMut(u64, u64, Topic) -> bool + Send + 'static) {
        self.delay(move |from, to, topic| (!is_lost(from, to, topic)).then_some(Duration::ZERO));
    }

    pub fn isolate(&self, id: u64) {
        self.lose(move |from, to, _| from == id || to == id);
    }

    pub fn heal(&self) {
        self.state().rule = None;
    }

    pub fn delivered(&self, to: u64, topic: Topic) -> usize {
        self.state().seen.iter().filter(|it| **it == (to, topic, true)).count()
    }

    pub fn lost(&self, to: u64, topic: Topic) -> usize {
        self.state().seen.iter().filter(|it| **it == (to, topic, false)).count()
    }
}
