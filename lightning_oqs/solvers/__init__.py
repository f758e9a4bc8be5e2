"""The ways to fit the network in one step. They know nothing of Lightning."""
