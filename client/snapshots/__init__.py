"""Comparing the live tree with a snapshot, and restoring from one.

Both are ordinary reads and writes under the caller's login, so they can do nothing that the caller
could not do by hand. Nothing here needs an event loop.
"""
