"""Find responses in an average, in trials, or in a single event."""
