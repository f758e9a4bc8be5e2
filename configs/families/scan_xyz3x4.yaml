# The paper's Heisenberg model on 3 x 4, for a range of Jy.
system:
  lattice: {shape: [3, 4], periodic: true}
  parameters:
    Jy: {range: [1.0, 1.8], points: 9}
  hamiltonian:
    - {op: XX, strength: 0.9}
    - {op: YY, strength: Jy}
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
