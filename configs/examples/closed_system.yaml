# A quench of a closed Ising chain with power-law couplings. The energy must stay constant.
system:
  lattice: {shape: [5]}
  hamiltonian:
    - {op: ZZ, strength: 0.5, power: 3}
    - {op: X, strength: 0.7}
  initial: up
time: {end: 1.5}
observables:
  - {name: energy, energy: true}
  - {name: zz, correlation: ZZ}
