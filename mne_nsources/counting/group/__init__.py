"""Count in a group: prepare each person, fit one model, and measure each person by it."""
