"""A study's output folder: what it holds, and how nothing in it is lost."""
