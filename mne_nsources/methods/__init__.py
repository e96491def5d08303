"""The counting methods, on arrays. Their option classes are exported at the top."""
