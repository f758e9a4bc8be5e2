"""The rate of each conditional, when most pairs of spins are coupled."""
