"""Detectors, which find the fields that stand out of the noise. Internal."""
