"""Redraw the paper's figures from this package, and repeat its CPU comparison.

    python benchmarks/paper_figures.py [--toys 20000] [--folder docs/figures]

Lines are `pyhf_asymz.formulas`. Points are toys on the equivalent workspace, with the null toys
at the true background, as in the paper.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyhf_asymz as az
from pyhf_asymz import formulas as f

WEIGHTS = ("heaviside", "arctan", "tanh", "erf", "sigmoid")
RHO = [[1, 0.75], [0.75, 1]]


def sample(name, yields, modifier, kind="normfactor", data=None):
    modifiers = [{"name": modifier, "type": kind, "data": data}]
    return {"name": name, "data": np.atleast_1d(yields), "modifiers": modifiers}


def with_controls(s, b_sr, b_cr):
    """One free scale for each column of yields."""
    channels = []
    for name, yields in (("SR", np.array(b_sr, float)), ("CR", np.array(b_cr, float))):
        samples = [sample(f"b{k}", column, f"k{k}") for k, column in enumerate(yields.T)]
        channels.append(
            {"name": name, "samples": samples + [sample("s", s, "mu")] * (name == "SR")}
        )
    return {"channels": channels}


def with_gaussians(s, b, relative, corr=None):
    samples = [sample("s", s, "mu")]
    for k, (y, r) in enumerate(zip(b, relative, strict=True)):
        shifts = {"hi_data": [y * (1 + r)], "lo_data": [y * (1 - r)]}
        samples.append(sample(f"b{k}", y, f"a{k}", "histosys", shifts))
    correlations = [{"name": "pair", "vars": ["a0", "a1"], "corr": corr}] if corr else []
    return {"channels": [{"name": "SR", "samples": samples}], "correlations": correlations}


def run_toys(job, null="nominal"):
    return az.toys(*job, null=null, bounds="open")


class Canvas:
    def __init__(self, folder, toys, pool):
        self.folder, self.toys, self.pool = folder, toys, pool

    def run(self, workspaces, null="nominal"):
        jobs = [(workspace, self.toys, seed) for seed, workspace in enumerate(workspaces)]
        return list(self.pool.map(partial(run_toys, null=null), jobs))

    def panels(self, count=1):
        self.figure = Figure((6.4 if count == 1 else 4.3 * count, 4.2), layout="constrained")
        return self.figure.subplots(1, count)

    def curve(self, axes, label, span, formula, naive, workspace):
        """Asymptotic, naive and toy results over a logarithmic span."""
        x, points = np.geomspace(*span, 200), np.geomspace(*span, 7)
        colour = axes.plot(x, formula(x), label=label)[0].get_color()
        axes.plot(x, naive(x), ":", color=colour)
        results = self.run(map(workspace, points))
        z0, errors = np.array([(result.z0, result.z0_error) for result in results]).T
        axes.errorbar(points, z0, errors, fmt="o", color=colour, markersize=4)
        print(f"  {label}: toys - asymptotic =", np.round(z0 - formula(points), 2), flush=True)

    def save(
        self,
        name,
        xlabel=None,
        ylabel="$Z_0$",
        key="lines: asymptotic, dotted: naive, points: toys",
    ):
        for axes in self.figure.axes:
            if xlabel:
                axes.set(xlabel=xlabel, ylabel=axes.get_ylabel() or ylabel, xscale="log")
            axes.legend(fontsize="small", frameon=False)
        self.figure.suptitle(key, fontsize="medium")
        self.figure.savefig(self.folder / f"{name}.png", dpi=90)
        print(name, flush=True)


def pair(x, y):
    return np.stack(np.broadcast_arrays(x, y), -1)


def two_controls(b1, b2):
    return with_controls(10, [[b1, b2]], np.diag([8 * b1, 5 * b2]))


def control_regions(canvas):
    axes = canvas.panels()
    for b2 in (5, 25, 150):
        canvas.curve(
            axes,
            f"$b_2$ = {b2}",
            (1, 1000),
            lambda b1, b2=b2: f.one_sr_two_cr(10, b1, b2, 8, 5),
            lambda b1, b2=b2: f.naive(10, b1 + b2),
            lambda b1, b2=b2: two_controls(b1, b2),
        )
    canvas.save("one-sr-two-cr", "$b_1$")
    for b1, result in zip(
        (1, 1000), canvas.run(two_controls(b1, 5) for b1 in (1, 1000)), strict=True
    ):
        result.plot().savefig(canvas.folder / f"q0-b1-{b1}.png", dpi=70)

    axes, tau = canvas.panels(), np.array([2, 10, 20])
    for s2, b in ((10, 1000), (25, 1000), (10, 10_000)):

        def signals(s1, s2=s2):
            return np.stack(np.broadcast_arrays(s1, s2, 12), -1)

        canvas.curve(
            axes,
            f"$s_2$ = {s2}, $b$ = {b}",
            (1, 100),
            lambda s1, b=b: f.n_sr_one_cr(signals(s1), b, tau),
            lambda s1, b=b: f.naive_n_sr(signals(s1), b / tau),
            lambda s1, b=b: with_controls(signals(s1), (b / tau)[:, None], [[b]]),
        )
    canvas.save("three-sr-one-cr", "$s_1$")


def gaussian_curve(canvas, axes, label, span, model, corr=None):
    """`model` gives the yields and their relative uncertainties along the axis."""

    def absolute(x):
        b, relative = np.broadcast_arrays(*model(x))
        return b, b * relative

    canvas.curve(
        axes,
        label,
        span,
        lambda x: f.gaussian_correlated(10, *absolute(x), corr),
        lambda x: f.naive(10, absolute(x)[0].sum(-1), np.linalg.norm(absolute(x)[1], axis=-1)),
        lambda x: with_gaussians(10, *model(x), corr),
    )


def gaussians(canvas):
    axes = canvas.panels()
    for b2 in (5, 25, 150):
        gaussian_curve(
            canvas, axes, f"$b_2$ = {b2}", (1, 1000), lambda b1, b2=b2: (pair(b1, b2), [0.05, 0.1])
        )
    canvas.save("gaussian-decorrelated", "$b_1$")

    for axes, r2 in zip(canvas.panels(3), (0.01, 0.1, 1), strict=True):
        axes.set_title(f"$\\sigma_2$ = {r2:.0%}", fontsize="medium")
        for b in ((5, 5), (50, 5), (50, 50)):
            gaussian_curve(
                canvas, axes, f"$b$ = {b}", (1e-3, 1), lambda r1, b=b, r2=r2: (b, pair(r1, r2))
            )
    canvas.save("gaussian-widths", "relative $\\sigma_1$")

    axes = canvas.panels()
    for label, corr in (("ρ = 0.75", RHO), ("ρ = 0", None)):
        gaussian_curve(canvas, axes, label, (1, 1000), lambda b1: (pair(b1, 5), [0.35, 0.7]), corr)
    canvas.save("gaussian-correlated", "$b_1$")


def responses(canvas):
    views = ((1, 0, "R"), (0.15, 0, "R"), (1, 1, "dR/dθ"))
    for axes, (reach, order, label) in zip(canvas.panels(3), views, strict=True):
        theta = np.linspace(-reach, reach, 600)
        for name in WEIGHTS:
            axes.plot(theta, f.response(name, theta, 0.35, 0.2, derivative=order), label=name)
        axes.set(xlabel="θ", ylabel=label)
    canvas.save("responses", key="up 35 %, down 20 %, κ = 10")

    b1, up, down = np.geomspace(1, 1e4, 40), np.diag([0.35, 0.9]), np.diag([0.2, 0.7])
    for axes, (s, b2) in zip(canvas.panels(2), ((10, 5), (100, 10_000)), strict=True):
        for name in WEIGHTS:
            axes.plot(b1, f.gaussian_general(s, pair(b1, b2), up, down, weight=name), label=name)
        axes.set_title(f"$s$ = {s}, $b_2$ = {b2}", fontsize="medium")
    canvas.save("response-choice", "$b_1$", key="asymptotic $Z_0$ for each weight function")


def cpu(canvas):
    def timed(call, *arguments):
        started = time.process_time()
        return call(*arguments), time.process_time() - started

    model = with_gaussians(10, [10, 5], [0.35, 0.7], RHO)
    counts, (left, right) = (
        [1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000],
        canvas.panels(2),
    )
    run_toys((model, 100))
    results, seconds = zip(*(timed(run_toys, (model, n, n)) for n in counts), strict=True)
    z0, formula = timed(
        lambda: [f.gaussian_correlated(10, [10, 5], [3.5, 3.5], RHO) for _ in range(1000)]
    )
    whole = timed(lambda: [az.significance(model) for _ in range(100)])[1]
    left.errorbar(
        counts, *zip(*((r.z0, r.z0_error) for r in results), strict=True), fmt="o", label="toys"
    )
    left.axhline(z0[0], color="C1", label="asymptotic")
    right.plot(counts, seconds, "o-", label="toys")
    right.axhline(whole / 100, color="C2", label="significance()")
    right.axhline(formula / 1000, color="C1", label="formula")
    right.set(yscale="log", ylabel="CPU seconds")
    print(
        f"  CPU seconds: toys {np.round(seconds, 2)}, "
        f"significance {whole / 100:.1e}, formula {formula / 1000:.1e}"
    )
    canvas.save("cpu", "toys per hypothesis", key="two Gaussian constraints with ρ = 0.75")


def low_counts(canvas):
    """Not in the paper: the error of the asymptotics at Z0 = 3, against the background."""
    b, grid = np.geomspace(0.1, 300, 22), np.geomspace(0.1, 300, 4000)
    for axes, null in zip(canvas.panels(2), ("profiled", "nominal"), strict=True):
        for tau in (0.5, 2, 20):
            s = [np.interp(3, f.one_sr_one_cr(grid, each, tau), grid) for each in b]
            models = (with_controls(x, [[y]], [[tau * y]]) for x, y in zip(s, b, strict=True))
            found = [(r.z0 - r.z0_asymptotic, r.z0_error) for r in canvas.run(models, null)]
            gap, errors = np.array(found).T
            axes.errorbar(b, gap, errors, fmt="o-", markersize=4, linewidth=1, label=f"τ = {tau}")
            below, above = (np.abs(gap[chosen]).max() for chosen in (b < 5, b >= 5))
            print(f"  {null}, τ = {tau}: largest gap {below:.2f} below 5 events, {above:.2f} above")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.axvline(5, color="grey", linestyle="--", label="low-count warning")
        axes.set_title(f"--null {null}", fontsize="medium")
    canvas.save("low-counts", "background events", "toys - asymptotic", "1 SR + 1 CR at $Z_0$ = 3")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--toys", type=int, default=20_000)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs/figures")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    with ProcessPoolExecutor() as workers:
        for draw in (control_regions, gaussians, responses, low_counts, cpu):
            draw(Canvas(options.folder, options.toys, workers))
