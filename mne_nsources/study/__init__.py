"""Count in every recording of a study. `estimate_bids` is exported at the top."""
