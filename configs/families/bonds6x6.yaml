# An open Ising plane with a random coupling on each bond. The result is the mean over the couplings.
system:
  lattice: {shape: [6, 6]}
  parameters:
    J: {uniform: [0.2, 1.0], each: true}
  hamiltonian:
    - {op: ZZ, strength: J}
  jumps:
    - {op: "-", rate: 0.5}
  initial: "+x"
task: dynamics
time: {end: 1.5}
observables:
  - {name: xx, correlation: XX}
  - {name: yy, correlation: YY}
  - {name: zz, correlation: ZZ}
  - {name: x, op: X, each: true}
