#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| holdfast::properties::shared_value(input));
