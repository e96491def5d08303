"""The default method, for the sources that people share."""
