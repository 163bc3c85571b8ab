//! Opens a database with arbitrary bytes as the manifest.
#![no_main]

use pentimento_fuzz::Target;

libfuzzer_sys::fuzz_target!(init: Target::Manifest.write_seeds(), |input: &[u8]| Target::Manifest.run(input));
