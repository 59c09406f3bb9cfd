"""Whole-process timings beside tshark. docs/performance.md has the method and the figures."""
