"""Run the command as ``python -m mne_nsources``."""

import sys

from .commands._main import main

if __name__ == "__main__":
    sys.exit(main())
