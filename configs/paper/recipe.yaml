# Stack this on another config for the paper's own solver: its network, its L1 cost, Adam, and
# 12,000 samples. Its steps are `--time.step 0.01` in Fig. 2(a) and 0.016 on the 3 x 3 lattice.
solver: {method: paper}
