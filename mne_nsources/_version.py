"""The program's name and version, in one place."""

PROGRAM = "mne-nsources"
__version__ = "0.6.0"
