"""The result of a group, its mean over people, and its contrasts."""
