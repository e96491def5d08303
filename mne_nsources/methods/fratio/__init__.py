"""The F-ratio of Giri et al., and its thresholds. Internal."""
