"""The lattice transformer in C, for CPUs."""
