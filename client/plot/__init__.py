"""platterfs plot: head travel from traces, and cache hit rates from scripts."""
