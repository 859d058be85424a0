#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| holdfast::properties::config(input));
