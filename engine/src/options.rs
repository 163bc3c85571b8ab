//! The settings of a database and of a transaction.

/// What a commit survives once it has returned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Durability {
    /// A power cut. The commit returns, and others see it, only once it is on disk.
    #[default]
    Sync,
    /// A killed process. A power cut may lose the latest commits, but never part of one.
    Buffered,
}
