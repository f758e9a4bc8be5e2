"""The rate of each conditional, for terms on one or two spins with few partners each."""
