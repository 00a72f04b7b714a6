"""The twin of `likelihood/valleys.py`."""

from __future__ import annotations

from pyhf_asymz.arrays import Array
from pyhf_asymz.compiled.derivatives import Slopes
from pyhf_asymz.compiled.rates import Point, link_factor, nonzero
from pyhf_asymz.compiled.tables import Fields
from pyhf_asymz.compiled.twins import helper, twin_of
from pyhf_asymz.likelihood import valleys
from pyhf_asymz.likelihood.valleys import GRIP, LONGEST_DETOUR, STEEP


@twin_of(valleys.along_valley)
def along_valley(tables: Fields, origin: Point, slopes: Slopes, x: Array) -> Array:
    row, root = _steering_root(tables, origin, slopes)
    if root < 0:
        return x
    c, parameter, alpha = tables.factors, tables.link_parameter, tables.alpha
    before, predicted, growth = origin.at_links, 1.0, 1.0
    for link in range(tables.row_starts[row], tables.row_starts[row + 1]):
        if alpha[parameter[link]]:
            after = x[parameter[link]]
            predicted += slopes.links[0, link] * (after - before[link])
            growth *= 1.0 if link == root else _ratio(c, link, after, before[link])
    wanted, slope = predicted / growth, slopes.links[0, root]
    found = before[root] + (wanted - 1) / slope
    found += (wanted - _ratio(c, root, found, before[root])) / slope
    if abs(found - x[parameter[root]]) < LONGEST_DETOUR:
        x = x.copy()
        x[parameter[root]] = found
    return x


@helper
def _ratio(c: Array, link: int, after: float, before: float) -> float:
    """Only code4 has roots, and it has no bend."""
    return link_factor(c, link, after, 0.0) / nonzero(link_factor(c, link, before, 0.0))


@helper
def _steering_root(tables: Fields, origin: Point, slopes: Slopes) -> tuple[int, int]:
    """The row and the link of the root that has most grip, or -1."""
    (bins, slots), starts, bin_rows = tables.nominal.shape, tables.row_starts, tables.bin_rows
    links, yields, row, best, most = slopes.links, origin.yields, 0, (-1, -1), GRIP
    for link in tables.roots:
        if abs(links[0, link]) > STEEP:
            while starts[row + 1] <= link:
                row += 1
            total = 0.0
            for b in range(bins):
                if bin_rows[b] == row - row % slots:
                    total += yields[b * slots + row % slots]
            if abs(total * links[0, link]) > most:
                best, most = (row, link), abs(total * links[0, link])
    return best
