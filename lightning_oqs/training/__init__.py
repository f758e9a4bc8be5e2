"""The Lightning side: module, dataset, step solvers, callbacks and checkpoints."""
