# Resolved by lightning-oqs.
seed_everything: 0
system:
  lattice:
    shape:
    - 3
    periodic: true
  parameters: {}
  hamiltonian:
  - op: XX
    strength: 0.8
  - op: ZZ
    strength: 0.4
  - op: Y
    strength: 0.5
  jumps:
  - op: '-'
    rate: 1.0
  initial: +z
  operations: []
task: dynamics
time:
  start: 0.0
  end: 0.2
  step: 0.05
  outputs: []
  keep: []
observables: []
accuracy: 1.0
max_accuracy: 16.0
companion: true
exact: false
network:
  layers: 1
  width: 8
  strings: 0
solver:
  method: regression
  path: sampled
  samples: 400
  iterations: 80
  measurement_samples: 20000
steady:
  method: evolution
  iterations: 500
  mixing: 0.9
  tolerance: 0.002
  max_steps: 1000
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
