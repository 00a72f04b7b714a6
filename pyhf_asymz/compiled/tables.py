"""A likelihood as the sparse tables that the kernels loop over."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_asymz.arrays import Array, indices, marked
from pyhf_asymz.compiled.twins import borrowed, entry_point, record
from pyhf_asymz.likelihood.core import Likelihood
from pyhf_asymz.likelihood.floors import Floors

BENDS = ("code4p", "heaviside", "arctan", "tanh", "erf", "sigmoid")


class Shapes(NamedTuple):
    """The histosys links, grouped by cell or by parameter. `partner` is the other of the two."""

    starts: Array
    partner: Array
    slope: Array
    asymmetry: Array


class Fields(NamedTuple):
    """Links of row r are those from `row_starts[r]` to `row_starts[r + 1]`.

    A column of `factors` describes a link's factor. It is a polynomial in the parameter (rows 0
    to 6) up to a limit (7), and beyond that an exponential with a rate above and below 0 (8, 9),
    plus a multiple (10) of the bend. That covers a normsys with any response, and a plain factor.
    """

    n_shared: int
    bin_rows: Array  # the row of each bin's first slot
    nominal: Array
    carries: Array
    row_starts: Array
    link_parameter: Array
    factors: Array
    has_bent_factors: bool
    cell_shapes: Shapes
    parameter_shapes: Shapes
    bend_code: int
    kappa: float
    gaussian_weight: Array
    poisson: Array
    tau: Array
    floors: Floors
    alpha: Array
    kinked: Array
    has_kinks: bool
    linear: bool
    roots: Array  # as places among these links


_Tables = record(Fields)


@entry_point
def _held(fields: Any) -> Any:
    return _Tables(*borrowed(fields))


def plain(array: Array) -> Array:
    """Any other layout, or a read-only array, would be compiled anew."""
    return (
        array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")
    )


def tables_of(likelihood: Likelihood) -> Any:
    """The likelihood's tables, which are made once."""
    made, key = likelihood.tables, likelihood.unfloored is likelihood
    if key not in made:
        twin = made.get(not key)
        fields = twin[0]._replace(floors=likelihood.floors) if twin else _fields(likelihood)
        # The tables only borrow the arrays, so the fields stay beside them.
        made.setdefault(key, (fields, _held(fields)))
    return made[key][1]


def own_tables(likelihood: Likelihood) -> Any:
    """Another handle on the tables that `tables_of` has made."""
    return _held(likelihood.tables[likelihood.unfloored is likelihood][0])


@entry_point
def _grouped(groups: Array, count: int) -> tuple[Array, Array]:
    """The order that sorts `groups`, and where each of them starts. A counting sort."""
    starts = np.zeros(count + 2, np.uint32)
    for group in groups:
        starts[group + 2] += 1
    for group in range(count):
        starts[group + 2] += starts[group + 1]
    order = np.empty(len(groups), np.int64)
    for i in range(len(groups)):
        order[starts[groups[i] + 1]] = i
        starts[groups[i] + 1] += 1
    return order, starts[:-1]


@entry_point
def _shapes(groups: Array, count: int, partner: Array, slope: Array, asymmetry: Array) -> Shapes:
    order, starts = _grouped(groups, count)
    shapes = Shapes(
        starts, np.empty(len(order), np.uint32), np.empty(len(order)), np.empty(len(order))
    )
    for at, link in enumerate(order):
        shapes.partner[at], shapes.slope[at] = partner[link], slope[link]
        shapes.asymmetry[at] = asymmetry[link]
    return shapes


def _fields(likelihood: Likelihood) -> Fields:
    layout, constraints, floors = likelihood.layout, likelihood.constraints, likelihood.floors
    links, shapes, response = layout.row_links, layout.shape_links, layout.response
    by_row, row_starts = _grouped(links.target, layout.n_rows)
    parameter = shapes.parameter + layout.shaping.start
    factors = _factor_table(likelihood).take(by_row, 1)
    # Unsigned indices spare the loops a test for negative ones.
    return Fields(
        layout.n_shared,
        (layout.segment * layout.n_slots).astype(np.uint32),
        layout.nominal,
        layout.carries,
        row_starts,
        links.parameter[by_row].astype(np.uint32),
        factors,
        not response.exponential,
        _shapes(shapes.target, layout.nominal.size, parameter, *shapes.data),
        _shapes(parameter, layout.n_shared, shapes.target, *shapes.data),
        BENDS.index(response.histosys.replace("code0", "heaviside")),
        float(response.kappa),
        constraints.weight,
        constraints.poisson,
        constraints.tau,
        floors,
        constraints.alpha,
        likelihood.kinked,
        likelihood.has_kinks,
        likelihood.linear,
        indices(marked(likelihood.roots, len(links))[by_row]),
    )


def _factor_table(likelihood: Likelihood) -> Array:
    layout = likelihood.layout
    table, source = np.zeros((11, len(layout.row_links))), layout.norm_factors
    table[1], table[7] = 1.0, np.inf
    norms = table[:, : layout.n_norms]
    if not layout.response.exponential:
        norms[0], norms[1], norms[10] = 1.0, source.slope, source.asymmetry
    elif layout.response.normsys == "code4":
        norms[:7], norms[7], norms[8], norms[9] = (
            source.polynomials[:, 0],
            1,
            source.up,
            source.down,
        )
    else:
        norms[7], norms[8], norms[9] = -1.0, source.up, source.down
    return table
