"""`python -m gnuradio.viterbinet` is the `viterbinet` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
