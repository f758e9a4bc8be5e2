"""A run's folder, its checkpoints and their migrations."""
