"""Dipole fitting on whitened arrays. Internal."""
