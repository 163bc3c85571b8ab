//! Storage by itself: the log, data files and their upkeep, with no transactions above.

mod background;
mod crashes;
mod damage;
mod model;
mod opening;
mod rig;
