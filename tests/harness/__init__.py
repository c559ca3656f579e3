"""Servers on loopback for the interop tests and the benchmarks. Each runs for a `with` block."""
