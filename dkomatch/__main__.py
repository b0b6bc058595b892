"""Run the command as ``python -m dkomatch``."""

import sys

from dkomatch.cli.main import main

if __name__ == '__main__':
    sys.exit(main())
