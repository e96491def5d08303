"""Run a method on a window, an event or a person, and fill the result. Internal."""
