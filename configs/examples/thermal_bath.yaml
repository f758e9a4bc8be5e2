# An XY chain starts in its Gibbs state at temperature 4 and cools in baths at temperature 1.
# The level spacing is 2, so the rates stand in the ratio exp(-2 / 1).
system:
  lattice: {shape: [4]}
  hamiltonian:
    - {op: Z, strength: 1.0}
    - {op: {"+-": 1, "-+": 1}, strength: 0.4}
  jumps:
    - {op: "-", rate: 1.0}
    - {op: "+", rate: 0.135335}
  initial: {temperature: 4.0}
time: {end: 2.0}
