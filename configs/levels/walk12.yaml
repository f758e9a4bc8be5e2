# Three interacting bosons spread along a chain from two sites. They are lost, and they dephase.
system:
  lattice: {shape: [12]}
  site: {boson: 3}
  hamiltonian:
    - {op: {adag a: 1, a adag: 1}, strength: -0.7}
    - {op: adag*adag*a*a, strength: 1.0}
  jumps:
    - {op: a, rate: 0.3}
    - {op: n, rate: 0.5}
  initial: [&empty {level: 0}, *empty, *empty, *empty, {level: 2}, *empty, *empty, {level: 1}, *empty, *empty, *empty, *empty]
time: {end: 2.0}
observables:
  - {name: density, op: n, each: true}
  - {name: nn, correlation: n n}
