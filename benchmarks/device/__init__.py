"""One table that shows whether a device gives the right answers, and how quickly."""
