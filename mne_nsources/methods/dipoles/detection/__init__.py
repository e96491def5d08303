"""The first step: find the responses that stand out of the noise."""
