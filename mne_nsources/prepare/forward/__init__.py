"""A forward's gain and its checks, and the fields that it lacks."""
