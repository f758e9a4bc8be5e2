"""All that needs Lightning: the module, its data, callbacks, the trainer and W&B."""
