"""Result classes and their file format. The classes are exported at the top."""
