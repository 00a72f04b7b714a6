"""The lowest of several minima. docs/search.md describes the method, and multistart.py runs it.

A *move* is a point that might lie in another basin, and a *restart* is a coarse fit from there.
The terrain is *rough* if a few restarts cannot be trusted to find every low minimum.
"""
