"""Run the command as ``python -m mne_nsources``."""

import sys

from .pipeline._command import main

if __name__ == "__main__":
    sys.exit(main())
