# The totally asymmetric exclusion process: a classical master equation. Up is a particle.
# With no Hamiltonian and a diagonal start, the density matrix stays a classical distribution.
system:
  lattice: {shape: [6]}
  jumps:
    - {op: "-+", rate: 1.0}
    - {op: "+", rate: 0.8, sites: [0]}
    - {op: "-", rate: 0.4, sites: [5]}
  initial: down
time: {end: 4.0}
observables:
  - {name: density, op: {I: 0.5, Z: 0.5}, each: true}
