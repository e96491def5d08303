"""Find brief events in a continuous recording."""
