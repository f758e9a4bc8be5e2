# A short stretch of `chain32`, for a short time, so that every `accuracy` can be afforded.
system:
  lattice: {shape: [14]}
  hamiltonian:
    - {op: ZZ, strength: 1.0}
    - {op: X, strength: 1.0}
  jumps:
    - {op: "-", rate: 0.3}
  initial: "-z"
task: dynamics
time: {end: 1.5}
observables:
  - {name: xx, correlation: XX}
  - {name: yy, correlation: YY}
  - {name: zz, correlation: ZZ}
