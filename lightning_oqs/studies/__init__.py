"""Answers that take several runs: two-time correlations, responses and sweeps."""
