"""Models of the noise in space and time. Internal."""
