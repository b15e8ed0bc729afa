"""The rivals beside their sources. README.md has the results."""
