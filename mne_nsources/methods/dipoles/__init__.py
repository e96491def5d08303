"""The default method, which tests dipoles against noise and model error. Internal."""
