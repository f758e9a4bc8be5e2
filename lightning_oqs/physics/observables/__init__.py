"""What can be measured, as sums of Pauli strings or as functions of their means."""
