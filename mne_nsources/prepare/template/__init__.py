"""The template head for EEG, and how a cap is put on it."""
