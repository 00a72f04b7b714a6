"""Numba kernels, each the twin of a NumPy function, and the only code that imports Numba.

A twin works on one fit where its original works on a batch, and loops over the sparse tables of
tables.py where that multiplies dense arrays. The mathematics is the original's. The minimiser has
no twin: its own source is compiled, and calls the twins in place of the originals.

Three habits recur. Arrays are taken out of their records before a loop, so that the compiler need
not read them anew. Array expressions are written as loops, which compile far sooner. And cells
are numbered flat, as bin·slots + slot.
"""
