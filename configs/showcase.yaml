# A 10 x 10 Heisenberg lattice, J = (0.9, 1.8, 1), which no exact method reaches.
system:
  lattice: {shape: [10, 10], periodic: true}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: 1.8}
    - {op: ZZ, strength: 1.0}
  jumps:
    - {op: "-", rate: 1.0}
  initial: "+z"
task: dynamics
time: {end: 2.0}
observables:
  - {name: xx, correlation: XX}
  - {name: yy, correlation: YY}
  - {name: zz, correlation: ZZ}
