# Resolved by lightning-oqs.
seed_everything: 0
system:
  lattice:
    shape:
    - 2
    - 2
    periodic: true
  hamiltonian:
  - op: ZZ
    strength: 0.3
  - op: X
    strength: 0.5
  jumps:
  - op: '-'
    rate: 1.0
  initial: +z
task: steady_state
time:
  outputs: []
  keep: []
observables: []
accuracy: 1.0
exact: false
network:
  layers: 1
  width: 8
  strings: 2
solver:
  method: regression
  samples: 200
  iterations: 6
steady:
  method: variational_evolution
  iterations: 20
  mixing: 0.9
  tolerance: 0.002
  max_steps: 3
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  logger: false
  fast_dev_run: false
  max_epochs: -1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  enable_checkpointing: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
