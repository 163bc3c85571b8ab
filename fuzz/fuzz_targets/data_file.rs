//! Opens a database with arbitrary bytes as a data file.
#![no_main]

use pentimento_fuzz::Target;

libfuzzer_sys::fuzz_target!(init: Target::DataFile.write_seeds(), |input: &[u8]| Target::DataFile.run(input));
