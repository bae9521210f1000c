#![no_main]

libfuzzer_sys::fuzz_target!(|input: (u64, &str)| backsource::internals::fuzz_ranges(
    input.1, input.0
));
