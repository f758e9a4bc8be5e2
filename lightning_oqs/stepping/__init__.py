"""Which step comes next, whether it is accepted, and when a run is over."""
