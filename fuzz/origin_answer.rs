#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tenure::fuzzing::origin_answer(data));
