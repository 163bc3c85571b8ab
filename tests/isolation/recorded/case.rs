//! The format of `tests/data/isolation-cases.jsonl`, which `isolation-cases.md` beside it explains.

use serde::Deserialize;

use crate::common::Mode;

pub type Rows = Vec<(u32, u32)>;

#[derive(Deserialize)]
pub struct Case {
    pub id: String,
    pub mode: Mode,
    pub check: Check,
    pub initial: Rows,
    pub steps: Vec<Step>,
    #[serde(rename = "final")]
    pub final_rows: Rows,
    pub reference_committed: usize,
    #[serde(default)]
    pub min_committed: usize,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    Exact,
    Serializable,
}

#[derive(Deserialize)]
pub struct Step {
    pub t: u8,
    #[serde(flatten)]
    pub op: Op,
    pub result: Outcome,
    pub done_after: Option<usize>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Op {
    Begin { level: Mode, read_only: bool },
    Get { k: u32 },
    GetForUpdate { k: u32 },
    GetForShare { k: u32 },
    Scan { lo: u32, hi: u32 },
    Put { k: u32, v: u32 },
    Insert { k: u32, v: u32 },
    Delete { k: u32 },
    Savepoint { sp: u32 },
    RollbackTo { sp: u32 },
    Release { sp: u32 },
    Commit,
    Rollback,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    Value(Option<u32>),
    Rows(Rows),
    Error(Failure),
    Dropped,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub enum Failure {
    WriteConflict,
    Serialization,
    Deadlock,
    Duplicate,
}

/// The recorded cases of one mode.
pub fn load(mode: Mode) -> Vec<Case> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/isolation-cases.jsonl");
    let lines = std::fs::read_to_string(path).unwrap();
    let cases = lines.lines().map(|line| serde_json::from_str::<Case>(line).unwrap());
    cases.filter(|case| case.mode == mode).collect()
}
