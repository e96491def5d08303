"""The command line: its arguments, its printing, and a file for each command."""
