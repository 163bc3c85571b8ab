//! The format of the recorded cases, which `tests/data/spring/README.md` explains.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Case {
    pub id: String,
    pub validate_existing: bool,
    pub root: Call,
    events: Vec<Event>,
    pub committed: Vec<String>,
    #[serde(default)]
    undone: Vec<String>,
}

impl Case {
    /// The recorded events, with our two deliberate differences applied.
    pub fn expected_events(&self) -> Vec<Event> {
        let is_undone = |label: &String| self.undone.contains(label);
        let adjust = |event: Event| match event {
            Event::BeforeCommit(label) | Event::AfterCommit(label) if is_undone(&label) => None,
            Event::AfterCompletion(label, _) if is_undone(&label) => {
                Some(Event::AfterCompletion(label, Completion::RolledBack))
            }
            Event::Probe(probe) if !probe.active => {
                Some(Event::Probe(Probe { isolation: None, read_only: false, ..probe }))
            }
            event => Some(event),
        };
        self.events.iter().cloned().filter_map(adjust).collect()
    }
}

#[derive(Deserialize)]
pub struct Call {
    pub id: u32,
    #[serde(with = "Propagation")]
    pub propagation: pentimento::Propagation,
    pub isolation: Option<Level>,
    #[serde(default)]
    pub read_only: bool,
    #[serde(default)]
    pub rollback_on_all: bool,
    pub steps: Vec<Step>,
    pub end: Outcome,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Put(String),
    Read,
    Probe,
    SetRollbackOnly,
    Register(String),
    RegisterFailing(String, Phase),
    Call(Call),
    Try(Call),
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    BeforeCommit,
    AfterCommit,
    AfterCompletion,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Enter(u32),
    Exit(u32, Outcome),
    Read(Vec<String>),
    Probe(Probe),
    BeforeCommit(String),
    AfterCommit(String),
    AfterCompletion(String, Completion),
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Probe {
    pub active: bool,
    pub new: bool,
    pub savepoint: bool,
    pub rollback_only: bool,
    pub isolation: Option<Level>,
    pub read_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    Fail,
    FailNoRollback,
    IllegalState,
    UnexpectedRollback,
    CannotCreate,
    CallbackError,
    ReadOnlyError,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Completion {
    Committed,
    RolledBack,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub struct Level(#[serde(with = "Isolation")] pub pentimento::Isolation);

#[derive(Deserialize)]
#[serde(remote = "pentimento::Isolation", rename_all = "snake_case")]
enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

#[derive(Deserialize)]
#[serde(remote = "pentimento::Propagation", rename_all = "snake_case")]
enum Propagation {
    Required,
    Supports,
    Mandatory,
    Never,
    NotSupported,
    RequiresNew,
    Nested,
}
