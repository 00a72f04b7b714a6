"""Numba kernels, each the twin of a NumPy function, and the only code that imports Numba.

A twin works on one fit where its original works on a batch. The minimiser has no twin: its own
source is compiled, and calls the twins in place of the originals.
"""
