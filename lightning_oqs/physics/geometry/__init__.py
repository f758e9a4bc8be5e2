"""Where the sites of a lattice are: in a box, on a named tiling, or at given positions."""
