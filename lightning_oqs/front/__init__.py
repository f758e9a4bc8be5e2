"""What a user touches: configs, commands, the Python API, plots and QuTiP exchange."""
