# Spins 3/2, which have four levels, start along x on a ring. They twist about z, decay and dephase.
system:
  lattice: {shape: [12], periodic: true}
  site: {spin: 1.5}
  hamiltonian:
    - {op: Sz Sz, strength: 0.5}
    - {op: Sz*Sz, strength: 0.3}
  jumps:
    - {op: S-, rate: 0.3}
    - {op: Sz, rate: 0.1}
  initial: +x
time: {end: 1.5}
observables:
  - {name: x, op: Sx}
  - {name: y, op: Sy}
  - {name: z, op: Sz}
  - {name: yy, correlation: Sy Sy}
