"""Benchmarks of the release binary, on loopback. Start them with `benches/run`."""
