"""``python -m anglejax``."""

import sys

from anglejax.cli import main

if __name__ == "__main__":
    sys.exit(main())
