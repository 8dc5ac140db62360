"""``python -m ctrlbmi``."""

import sys

from ctrlbmi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
