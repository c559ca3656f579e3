#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rangecache_fuzz::playlist(data));
