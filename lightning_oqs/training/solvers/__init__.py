"""The ways to solve one step, behind the interface in `base`."""
