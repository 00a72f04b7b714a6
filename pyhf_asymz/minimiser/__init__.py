"""One local fit: a damped Newton method within bounds, for an objective with corners.

Each iteration (newton.py) builds a quadratic model of the objective (quadratic.py), finds the
model's minimum within the bounds (steps.py), goes as far towards it as really pays
(line_search.py), and decides whether that was the last step (termination.py).

Callers use `dispatch.minimise`. See `likelihood/__init__.py` for the words.
"""
