"""The keys of a config, and the reader of its files."""
