import doctest
import re
import subprocess
import sys

import numpy as np
import pytest
from builders import ROOT
from pytest import approx
from references import PAPER
from scipy.optimize import minimize

import pyhf_asymz as az
from pyhf_asymz import formulas as f

WEIGHTS = ["heaviside", "arctan", "tanh", "erf", "sigmoid"]


def rows(*sections):
    return pytest.mark.parametrize("row", [row for name in sections for row in PAPER[name]])


def exactly(value):
    return approx(value, rel=1e-9, abs=0)


@rows("one_sr_one_cr")
def test_one_control_region(row):
    (s,), ((b,),), ((m,),) = row["s"], row["b_sr"], row["b_cr"]
    assert f.one_sr_one_cr(s, b, m / b) == exactly(row["z0"])


@rows("one_sr_two_cr_diagonal")
def test_two_control_regions(row):
    b = row["b_sr"][0]
    assert f.one_sr_two_cr(*row["s"], *b, *np.diag(row["b_cr"]) / b) == exactly(row["z0"])


@rows("one_sr_one_cr", "one_sr_two_cr_diagonal")
def test_pure_control_regions(row):
    b = row["b_sr"][0]
    assert f.one_sr_n_cr_diagonal(*row["s"], b, np.diag(row["b_cr"]) / b) == exactly(row["z0"])


@rows("one_sr_one_cr", "one_sr_two_cr_diagonal", "one_sr_n_cr")
def test_any_transfer_matrix(row):
    b = row["b_sr"][0]
    assert f.one_sr_n_cr(*row["s"], b, np.divide(row["b_cr"], b)) == exactly(row["z0"])


@rows("one_sr_one_cr", "n_sr_one_cr")
def test_signal_regions_with_one_control_region(row):
    b = row["b_cr"][0][0]
    assert f.n_sr_one_cr(row["s"], b, b / np.ravel(row["b_sr"])) == exactly(row["z0"])


@rows("one_sr_one_cr", "one_sr_two_cr_diagonal", "one_sr_n_cr", "n_sr_one_cr", "n_sr_m_cr")
def test_signal_and_control_regions(row):
    assert f.n_sr_m_cr(row["s"], row["b_sr"], row["b_cr"]) == exactly(row["z0"])


@rows("gaussian_single", "gaussian_decorrelated", "gaussian_correlated", "gaussian_asymmetric")
def test_gaussian_constraints(row):
    s, b, z0 = row["s"], row["b"], exactly(row["z0"])
    sigma, corr = np.multiply(b, row["up"]), np.where(np.eye(len(b)), 1, row["rho"])
    shape = {key: row[key] for key in ("weight", "kappa") if key in row}
    assert f.gaussian_general(s, b, np.diag(row["up"]), np.diag(row["down"]), corr, **shape) == z0
    if not shape:
        assert f.gaussian_correlated(s, b, sigma, corr) == z0
    if not shape and not row["rho"]:
        assert f.gaussian_decorrelated(s, b, sigma) == z0
        assert f.gaussian_single(s, sum(b), np.linalg.norm(sigma)) == z0


def test_general_response_matrix_against_direct_minimisation():
    b, corr = np.array([12.0, 7.0]), np.array([[1, 0.4, 0], [0.4, 1, -0.3], [0, -0.3, 1]])
    up, down = (
        np.array([[0.2, -0.1, 0], [0.3, 0.2, 0.4]]),
        np.array([[0.1, -0.2, 0], [0.3, 0.1, 0.2]]),
    )

    def q0(theta):
        w = (1 - np.tanh(4 * theta)) / 2
        rate, n = b @ (1 + theta * (w * down + (1 - w) * up)).prod(1), 9 + b.sum()
        return 2 * (rate - n + n * np.log(n / rate)) + theta @ np.linalg.solve(corr, theta)

    expected = np.sqrt(minimize(q0, np.zeros(3), tol=1e-10).fun)
    assert f.gaussian_general(9, b, up, down, corr, "tanh", 4) == approx(expected, rel=1e-8)


def test_a_background_scale_stops_at_zero():
    s, b_sr, b_cr = [60, 0], [[10, 0.5], [30, 8]], [[20, 3]]
    yields = np.array(b_sr + b_cr)
    counts = yields.sum(1) + np.array([*s, 0])

    def q0(scales):
        rates = yields @ scales
        return 2 * (rates - counts + counts * np.log(counts / rates)).sum()

    best = minimize(q0, [1, 1], bounds=[(1e-3, None), (0, None)], tol=1e-14)
    assert best.x[1] == 0
    assert f.n_sr_m_cr(s, b_sr, b_cr) == approx(np.sqrt(best.fun), rel=1e-9)


def test_null_yields_solve_the_system_of_the_appendix():
    b, sigma = np.array([30, 5, 0.5]), np.array([3, 4, 2.0])
    fit = f.gaussian_null_yields(10, b, sigma)
    assert ((10 + b.sum()) / fit.sum() - 1) * sigma == approx((fit - b) / sigma, rel=1e-12)


def test_limits_and_naive_estimates():
    known = np.sqrt(2 * (60 * np.log(1.2) - 10))
    assert f.known_background(10, 50) == exactly(known)
    assert f.one_sr_one_cr(10, 50, 1e13) == exactly(known)
    assert f.gaussian_single(10, 50, 0) == exactly(known)
    assert f.one_sr_one_cr(10, 50, 0) == approx(0, abs=1e-7)
    assert f.known_background(1e-6, 1e10) == exactly(1e-11)
    assert f.naive(10, 50, 2) == exactly(1.25)
    assert f.naive_n_sr([3, 8], [6, 8]) == exactly(np.sqrt(5))


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, b: f.known_background(s, b),
        lambda s, b: f.one_sr_one_cr(s, b, 2),
        lambda s, b: f.one_sr_two_cr(s, b, 3, 2, b),
        lambda s, b: f.one_sr_n_cr_diagonal(s, b[..., None] * [1, 2], [3, 4]),
        lambda s, b: f.one_sr_n_cr(s, b[..., None] * [1, 2], [[3, 1], [1, 4]]),
        lambda s, b: f.n_sr_one_cr(s[..., None] * [1, 2], b, [3, 4]),
        lambda s, b: f.n_sr_m_cr(
            s[..., None] * [1, 2], [[9, 1], [2, 5]], b[..., None, None] * np.eye(2)
        ),
        lambda s, b: f.gaussian_correlated(s, b[..., None] * [1, 2], [1, 2], [[1, -1], [-1, 1]]),
        lambda s, b: f.gaussian_general(s, b[..., None] * [1, 2], [[0.2], [0.1]], [[0.1], [0.1]]),
    ],
)
def test_broadcasting(formula):
    s, b = np.array([0.0, 2, 30]), np.array([4.0, 50])
    one_by_one = [[formula(np.array(x), np.array(y)) for y in b] for x in s]
    assert formula(s[:, None], b) == approx(np.array(one_by_one), rel=1e-10)
    assert isinstance(one_by_one[1][1], float)


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_and_responses(name):
    assert f.weight(name, [-1e6, 0, 1e6]) == approx([1, 0.5, 0], abs=1e-6)
    assert f.response(name, [-1, 0, 1], 0.35, 0.2, 1e6) == approx([0.8, 1, 1.35], abs=1e-6)
    theta, step = np.array([-0.7, -0.05, 0.02, 0.3]), 1e-6
    for order in (1, 2):
        for curve in (
            lambda x, n: f.weight(name, x, 7, n),
            lambda x, n: f.response(name, x, 0.35, 0.2, 7, n),
        ):
            slope = (curve(theta + step, order - 1) - curve(theta - step, order - 1)) / (2 * step)
            assert curve(theta, order) == approx(slope, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: f.known_background(1, 0), "b must be above 0"),
        (lambda: f.one_sr_one_cr(-1, 1, 1), "s must be 0 or more"),
        (lambda: f.gaussian_single(1, 1, np.nan), "sigma must be finite"),
        (lambda: f.one_sr_n_cr_diagonal(1, [1, 2], [1, 2, 3]), "do not fit together"),
        (lambda: f.n_sr_m_cr([1], [1], [[1]]), "b_sr must be a matrix"),
        (lambda: f.gaussian_correlated(1, [1, 1], [1, 1], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: f.weight("than", 0), "Did you mean 'tanh'"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(az.InputError, match=words):
        call()


UNIT = np.eye(2)
VALID = {
    f.known_background: (10, 50),
    f.one_sr_one_cr: (10, 50, 2),
    f.one_sr_two_cr: (10, 30, 20, 2, 5),
    f.one_sr_n_cr_diagonal: (10, [30, 20], [2, 5]),
    f.one_sr_n_cr: (10, [30, 20], [[2, 0.5], [0.1, 5]]),
    f.n_sr_one_cr: ([10, 5], 100, [2, 10]),
    f.n_sr_m_cr: ([10, 5], [[30, 20], [2, 8]], [[60, 10], [3, 100]]),
    f.gaussian_single: (10, 50, 5),
    f.gaussian_decorrelated: (10, [30, 20], [3, 4]),
    f.gaussian_correlated: (10, [30, 20], [3, 4], UNIT),
    f.gaussian_null_yields: (10, [30, 20], [3, 4], UNIT),
    f.gaussian_general: (10, [30, 20], 0.2 * UNIT, 0.1 * UNIT, UNIT),
    f.naive: (10, 50, 2),
    f.naive_n_sr: ([3, 8], [6, 8], [1, 1]),
}


@pytest.mark.parametrize("formula", VALID, ids=lambda formula: formula.__name__)
def test_an_invalid_point_can_be_nan_and_spares_the_others(formula):
    valid = VALID[formula]
    spoilt = [(0, -1), (1, 0), (1, -1), *((at, np.nan) for at in range(len(valid)))]
    for at, factor in spoilt:
        arguments = list(valid)
        arguments[at] = [valid[at], np.multiply(valid[at], factor)]
        good, bad = formula(*arguments, invalid="nan")
        assert good == exactly(formula(*valid)) and np.isnan(bad).all()
        with pytest.raises(az.InputError, match="invalid='nan'"):
            formula(*arguments)


def test_what_the_nan_option_covers():
    z0 = f.gaussian_correlated(10, [30, 20], [3, 4], [UNIT, [[1, 2], [2, 1]]], invalid="nan")
    assert z0 == approx([f.gaussian_single(10, 50, 5), np.nan], nan_ok=True)
    assert np.isnan(f.known_background(1, 0, invalid="nan"))
    with pytest.raises(az.InputError, match="do not fit together"):
        f.known_background([1, 2], [1, 0, 3], invalid="nan")
    with pytest.raises(az.InputError, match="Did you mean 'nan'"):
        f.known_background(1, 1, invalid="NaN")


def test_backgrounds_of_one_shape_or_of_none_act_as_one():
    z0 = f.n_sr_m_cr([10], [[30, 20, 0]], [[60, 40, 0]])
    assert z0 == exactly(f.one_sr_one_cr(10, 50, 2))


@pytest.mark.parametrize("name", f.__all__)
def test_each_formula_has_its_equation_its_place_and_an_example(name):
    text = getattr(f, name).__doc__
    assert re.search(r"eq\. \d+", text) and re.search(r"\n\n {4,}\S+ = ", text)
    example = doctest.DocTestParser().get_doctest(text, vars(f).copy(), name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_example_in_the_manual():
    outcome = doctest.testfile(str(ROOT / "docs/models.md"), False, encoding="utf-8")
    assert outcome.attempted and not outcome.failed


def test_the_closed_forms_load_no_solver():
    calls = [
        f"f.{formula.__name__}(*{[np.asarray(each).tolist() for each in arguments]})"
        for formula, arguments in VALID.items()
        if formula is not f.gaussian_general
    ]
    script = ["import sys", "from pyhf_asymz import formulas as f", *calls]
    script += ["f.gaussian_general(10, [50], [[0.1]])", "print(*sys.modules)"]
    loaded = subprocess.check_output([sys.executable, "-c", "\n".join(script)], text=True)
    assert "pyhf_asymz.formulas.gaussian" in loaded
    assert not re.findall(r"pyhf_asymz\.(?:minimiser|search|likelihood\.(?:core|deriv))", loaded)
