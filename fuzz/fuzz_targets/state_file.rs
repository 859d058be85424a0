#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| holdfast::properties::state_file(input));
