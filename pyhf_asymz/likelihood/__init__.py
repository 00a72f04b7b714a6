"""The HistFactory likelihood, with its gradient and Hessian.

The objective is -2 ln L less its value for a perfect fit. With n counts and a rate ν in each bin,

    f(x) = Σ_bins 2·[ν - n + n·ln(n/ν)]  +  the constraints' penalty.

These words recur in the folders that build on this one:

    row       one sample in one channel
    cell      one bin of a row. A bin's rate is the sum of its cells' yields.
    link      one parameter acting on one row or cell
    local     a parameter that acts in one bin only, such as the γ of a staterror
    shared    any other parameter
    corner    a cell or bin with a floor, at which the objective has no derivative
    kink      the same at α = 0, for the responses code0, code1 and heaviside

Read terms.py, layout.py and core.py first.
"""
