"""The median discovery significance Z0 for every model in M. J. Basso, arXiv:2102.04275.

Arguments broadcast. An argument with an entry per background or region has it on its last
axis, and a matrix on its last two. A point with an invalid value, such as no background, raises
an `InputError`; with `invalid="nan"` its Z0 is NaN, and the other points are computed.
"""

from pyhf_asymz.formulas.control_regions import (
    known_background,
    n_sr_m_cr,
    n_sr_one_cr,
    one_sr_n_cr,
    one_sr_n_cr_diagonal,
    one_sr_one_cr,
    one_sr_two_cr,
)
from pyhf_asymz.formulas.corrected import known_background_corrected, one_sr_one_cr_corrected
from pyhf_asymz.formulas.gaussian import (
    gaussian_correlated,
    gaussian_decorrelated,
    gaussian_null_yields,
    gaussian_single,
)
from pyhf_asymz.formulas.naive import naive, naive_n_sr
from pyhf_asymz.formulas.responses import gaussian_general, response, weight

__all__ = [
    "gaussian_correlated",
    "gaussian_decorrelated",
    "gaussian_general",
    "gaussian_null_yields",
    "gaussian_single",
    "known_background",
    "known_background_corrected",
    "n_sr_m_cr",
    "n_sr_one_cr",
    "naive",
    "naive_n_sr",
    "one_sr_n_cr",
    "one_sr_n_cr_diagonal",
    "one_sr_one_cr",
    "one_sr_one_cr_corrected",
    "one_sr_two_cr",
    "response",
    "weight",
]
