"""The length of each time step, whether it is accepted, and when a state is steady."""
