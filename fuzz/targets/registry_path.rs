#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| backsource::internals::fuzz_path(input));
