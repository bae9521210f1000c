#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(backsource::internals::Rules::parse(input)));
