"""The default method, for rhythms and for continuous recordings."""
