"""Figures and report sections, reached through the results' methods."""
