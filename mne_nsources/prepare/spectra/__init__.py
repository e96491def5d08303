"""A band, and the Fourier coefficients of a window and of its noise."""
