# A Ramsey sequence on Rydberg atoms with a long-range interaction. They decay, and are lost to x.
system:
  lattice: {shape: [3, 4]}
  site: {levels: [r, g, x]}
  hamiltonian:
    - {op: "|r><r| |r><r|", strength: 2.0, power: 6}
    - {op: "|r><r|", strength: -1.5}
  jumps:
    - {op: "|g><r|", rate: 0.2}
    - {op: "|x><r|", rate: 0.3}
  initial: {ket: [0.7071068, 0.7071068, 0]}
time: {end: 2.0}
observables:
  - {name: coherence, op: {"|r><g|": 1, "|g><r|": 1}, each: true}
  - {name: pairs, correlation: "|r><g| |g><r|"}
