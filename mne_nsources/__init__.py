"""Estimate how many sources are active in an MEG or EEG recording."""

import lazy_loader

# As in MNE, the stub beside this file lists the names, and each loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
