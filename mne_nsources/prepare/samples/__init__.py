"""Which samples are the window and the noise, and how to read them."""
