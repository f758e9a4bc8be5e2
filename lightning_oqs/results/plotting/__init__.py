"""Pictures of results and of systems."""
