"""A list of the data that a call depends on, by which stored work names what has changed.

`digests` must stay as the first release had them, and pass over much. This sees the rest.
"""
