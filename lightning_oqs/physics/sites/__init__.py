"""One spin ½: its Pauli operators, and the POVMs that turn its state into probabilities."""
