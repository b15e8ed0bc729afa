"""A list of the data that a call depends on, by which stored work names what has changed.

`digests` cannot change, since stored files hold them. This covers the data that they omit.
"""
