"""Which channels to use, and what each measures."""
