# Stack this on a config of the physics. The ranks share the samples that `accuracy` asks for.
accuracy: 16
trainer:
  accelerator: gpu
  devices: 4
  strategy: ddp
