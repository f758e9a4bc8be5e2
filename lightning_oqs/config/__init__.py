"""The keys of a config, and the reader of its files."""

from pathlib import Path

# Written by docs/generate.py from the keys, so that `--help` and editors need not import them.
SCHEMA_FILE = Path(__file__).with_name("schema.json")
