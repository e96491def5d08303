"""The second step: choose how many dipoles explain those responses."""
