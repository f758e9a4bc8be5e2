"""`python -m lightning_oqs`."""

import sys

from lightning_oqs.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
