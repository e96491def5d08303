"""Fits of dipoles, and what follows from them. Internal."""
