"""Noise models in space and time, and the search for when the signal is. Internal."""
