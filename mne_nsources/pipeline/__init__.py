"""The command and the derivatives step. `estimate_bids` is exported at the top."""
