"""Benchmarks, behind `dctm evaluate` and `dctm benchmark`. Not a public interface."""
