"""What follows from a fit: time courses, moments, precision, timing and power."""
