"""MNE objects in, whitened arrays out. Internal."""
