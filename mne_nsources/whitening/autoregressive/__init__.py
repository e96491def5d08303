"""Whiten a window in time and space, as the eigenvalue methods need."""
