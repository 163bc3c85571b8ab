//! The command line. The doc comments here are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::SystemTime;

use bytesize::ByteSize;
use clap::{Parser, Subcommand};
use pentimento::Position;

use crate::encoding::{KeyEncoding, ValueEncoding};

const EXIT_STATUSES: &str = "\
Exit status:
  0  success                    4  the database is damaged
  1  no such key or table       5  any other failure, such as a full disk
  2  a bad argument or input    6  the commits asked for have expired
  3  another process holds the database";

/// Inspect, edit, dump, load, compact, verify, follow, back up, restore and salvage a Pentimento database
#[derive(Parser)]
#[command(name = "pentimento", version, after_help = EXIT_STATUSES)]
pub struct Args {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub settings: Settings,
}

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Global options")]
pub struct Settings {
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// The memory to work in, such as 128MiB or 2GiB
    #[arg(long = "memory-budget", global = true, value_name = "SIZE")]
    #[arg(default_value = "256MiB", value_parser = parse_budget)]
    pub memory_budget_bytes: usize,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the number of tables and the sizes of the files
    Stats {
        /// The database's directory
        dir: PathBuf,
    },
    /// List the tables
    Tables {
        /// The database's directory
        dir: PathBuf,
        /// Count each table's rows too, by reading them all
        #[arg(long)]
        count: bool,
    },
    /// Print a key's value
    Get(Row),
    /// Print a table's rows in key order
    Scan(Scan),
    /// Set a key's value, creating the database and the table if they are missing
    Put(Put),
    /// Delete a key
    Delete(Row),
    /// Give a table another name
    Rename {
        /// The database's directory
        dir: PathBuf,
        /// The table's name
        from: String,
        /// Its new name, which no table may have
        to: String,
    },
    /// Drop a table with its rows and indexes, or one of its indexes
    Drop {
        /// The database's directory
        dir: PathBuf,
        /// The table's name
        table: String,
        /// Drop only the index of this name
        #[arg(long, value_name = "NAME")]
        index: Option<String>,
    },
    /// Give back the disk space of deleted and overwritten rows
    Compact {
        /// The database's directory
        dir: PathBuf,
        /// How to compress the rows, now and from now on [default: the database's setting]
        #[arg(long)]
        compression: Option<Compression>,
    },
    /// Read every checksum, and name each damaged file
    Verify {
        /// The database's directory
        dir: PathBuf,
    },
    /// Copy a database, checking it on the way
    Backup {
        /// The database's directory
        dir: PathBuf,
        /// A new or empty directory, or with --incremental the one from last time
        dest: PathBuf,
        /// Add only what is new to a backup that `restore` reads
        #[arg(long)]
        incremental: bool,
    },
    /// Make a database from a backup, as it was at any commit
    Restore(Restore),
    /// Print the retained commits as JSON Lines
    Changes {
        /// The database's directory
        dir: PathBuf,
        /// Start after this position [default: with the oldest commit that is kept]
        #[arg(long, value_name = "POSITION")]
        after: Option<Position>,
        /// Wait for more commits, until stopped
        #[arg(long)]
        follow: bool,
    },
    /// Copy what can be read of a damaged database into a new one, and say what was lost
    Salvage {
        /// The damaged database's directory, which stays unchanged
        dir: PathBuf,
        /// A new or empty directory
        dest: PathBuf,
    },
    /// Print every table as JSON Lines
    Dump {
        /// The database's directory
        dir: PathBuf,
    },
    /// Check every line of a dump, then put its rows, creating the database if it is missing
    Load(Load),
    /// Print a script that makes a shell complete this command's arguments
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Args)]
pub struct Table {
    /// The database's directory
    pub dir: PathBuf,
    /// The table's name
    #[arg(value_name = "TABLE")]
    pub name: String,
    /// How keys are written in arguments and output [default: tuple if the table records the shape of
    /// its keys, or else text]
    #[arg(long, value_name = "ENCODING")]
    pub key_encoding: Option<KeyEncoding>,
    /// How values are written in arguments and output [default: cbor if the table records that its
    /// values are typed, or else text]
    #[arg(long, value_name = "ENCODING")]
    pub value_encoding: Option<ValueEncoding>,
}

#[derive(clap::Args)]
pub struct Row {
    #[command(flatten)]
    pub table: Table,
    /// The key
    #[arg(allow_negative_numbers = true)]
    pub key: OsString,
}

#[derive(clap::Args)]
pub struct Put {
    #[command(flatten)]
    pub row: Row,
    /// The value
    #[arg(allow_negative_numbers = true, required_unless_present = "value_file")]
    pub value: Option<OsString>,
    /// Take the value's exact bytes from a file; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["value", "value_encoding"])]
    pub value_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Scan {
    #[command(flatten)]
    pub table: Table,
    /// Only keys that start with this
    #[arg(long, conflicts_with_all = ["from", "to"], allow_negative_numbers = true)]
    pub prefix: Option<OsString>,
    /// Only keys from this one on
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    pub from: Option<OsString>,
    /// Only keys before this one, which is left out
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    pub to: Option<OsString>,
    /// Start with the last key
    #[arg(long)]
    pub reverse: bool,
    /// Stop after this many rows
    #[arg(long, value_name = "ROWS")]
    pub limit: Option<u64>,
}

#[derive(clap::Args, Clone)]
pub struct Load {
    /// The database's directory
    pub dir: PathBuf,
    /// JSON Lines in UTF-8 or UTF-16; - is standard input
    pub file: PathBuf,
    /// Where checked rows wait to be committed [default: on the database's disk]
    #[arg(long, value_name = "DIR")]
    pub spool_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Restore {
    /// The backup's directory
    pub backup: PathBuf,
    /// A new or empty directory
    pub dest: PathBuf,
    /// Stop just after this position [default: the backup's newest]
    #[arg(long, value_name = "POSITION")]
    pub to: Option<Position>,
    /// Leave out what was committed after this time, such as 2027-01-31T14:05:00Z
    #[arg(long, value_name = "TIME", conflicts_with = "to", value_parser = parse_time)]
    pub to_time: Option<SystemTime>,
}

fn parse_time(text: &str) -> Result<SystemTime, &'static str> {
    // A time with no offset is refused, because a guess at its zone could be hours out.
    text.trim().parse::<jiff::Timestamp>().and_then(SystemTime::try_from).map_err(|_| {
        "give a date, a time and an offset, such as 2027-01-31T14:05:00Z or 2027-01-31T15:05+01:00"
    })
}

fn parse_budget(text: &str) -> Result<usize, &'static str> {
    // The floor catches a forgotten unit.
    match text.parse::<ByteSize>() {
        Ok(size) if size >= ByteSize::mb(1) => Ok(size.as_u64().try_into().unwrap_or(usize::MAX)),
        _ => Err("give a size of at least 1MB, such as 128MiB or 2GiB"),
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Compression {
    None,
    Lz4,
}
