# A Gaussian pulse drives a star of spins whose arms decay in pairs.
system:
  lattice: {shape: [5], bonds: [[0, 1], [0, 2], [0, 3], [0, 4]]}
  hamiltonian:
    - {op: ZZ, strength: [0.2, 0.4, 0.6, 0.8]}
    - {op: X, strength: 2.0, envelope: {shape: gaussian, center: 0.5, width: 0.15}}
  jumps:
    - {op: {"-I": 1, "I-": 1}, rate: 0.5, sites: [[1, 2], [3, 4]]}
  initial: down
time: {end: 1.5}
