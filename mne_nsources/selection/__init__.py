"""The selector, which turns detected fields into dipoles and their count. Internal."""
