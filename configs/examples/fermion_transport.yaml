# Spinless fermions hop along a chain that is filled at its left end and drained at its right.
# By the Jordan-Wigner map, up is occupied and c†_i c_(i+1) is "+-". The string of Z on the jump
# at the right end is the total parity, which drops out of every observable that conserves parity.
system:
  lattice: {shape: [5]}
  hamiltonian:
    - {op: {"+-": 1, "-+": 1}, strength: -1.0}
  jumps:
    - {op: "+", rate: 1.0, sites: [0]}
    - {op: "-", rate: 1.0, sites: [4]}
  initial: down
time: {end: 3.0}
observables:
  - {name: density, op: {I: 0.5, Z: 0.5}, each: true}
  - {name: current, op: {"+-": -1i, "-+": 1i}}
