//! Opens a database with arbitrary bytes as log segments.
#![no_main]

use pentimento_fuzz::Target;

libfuzzer_sys::fuzz_target!(init: Target::Log.write_seeds(), |input: &[u8]| Target::Log.run(input));
