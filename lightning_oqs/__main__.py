"""`python -m lightning_oqs`."""

import sys

from lightning_oqs.front.commands import main

if __name__ == "__main__":
    sys.exit(main())
