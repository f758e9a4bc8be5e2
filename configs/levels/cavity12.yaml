# Twelve driven atoms emit into one lossy cavity mode, which is site 0, and into free space.
system:
  lattice:
    shape: [13]
    bonds: [[0, 1], [0, 2], [0, 3], [0, 4], [0, 5], [0, 6], [0, 7], [0, 8], [0, 9], [0, 10], [0, 11], [0, 12]]
  site: [{boson: 5}, &atom {spin: 0.5}, *atom, *atom, *atom, *atom, *atom, *atom, *atom, *atom, *atom, *atom, *atom]
  hamiltonian:
    - {op: {adag -: 1, a +: 1}, strength: 0.4}
    - {op: X, strength: 0.8, sites: &atoms [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]}
  jumps:
    - {op: a, rate: 4.0, sites: [0]}
    - {op: "-", rate: 0.5, sites: *atoms}
  initial: [{level: 0}, -z, -z, -z, -z, -z, -z, -z, -z, -z, -z, -z, -z]
time: {end: 2.0}
observables:
  - {name: photons, op: n, sites: [0]}
  - {name: field, op: {a: 0.5, adag: 0.5}, sites: [0]}
  - {name: yy, correlation: YY}
