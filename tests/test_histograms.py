"""From histograms to a workspace, and the warning when they hold few simulated events."""

import doctest

import hist
import numpy as np
import pyhf
import pytest
from builders import ROOT, counting, normfactor, sample, shapesys, signal, staterror, workspace
from pytest import approx

import pyhf_asymz as az
from pyhf_asymz.questions.significance.baseline import baseline
from pyhf_asymz.questions.significance.mc_statistics import mc_statistics_notices
from pyhf_asymz.settings import Settings


def filled(counts, weight=1.0, stop=1.0):
    """With these numbers of entries, and one in the overflow."""
    histogram = hist.Hist.new.Reg(len(counts), 0, stop).Weight()
    return histogram.fill([*np.repeat(histogram.axes[0].centers, counts), 9], weight=weight)


def test_real_histograms_give_the_model_that_they_describe():
    made = az.from_histograms(
        filled([20, 80], 0.1),
        {"top": filled([100, 25], 0.4), "diboson": np.array([9, 4])},
        control_regions={"CR": {"top": filled([300]), "signal": 0.5}},
        floating="top",
        systematics={
            "xsec": {"diboson": 0.3},
            "jes": {"top": {"SR": (filled([110, 30], 0.4), [38, 9]), "CR": 0.01}},
        },
        variances={"diboson": [9, 0]},
        observations={"SR": filled([50, 20])},
    )
    checked = pyhf.Workspace(made)
    model = checked.model()
    assert checked.observations == {"SR": [50, 20], "CR": [300]}

    def rates(**moved):
        point = dict(zip(model.config.par_names, model.config.suggested_init(), strict=True))
        return model.expected_actualdata(list((point | moved).values()))

    assert rates() == approx([300.5, 51, 22])
    assert rates(mu=0, norm_top=2) == approx([600, 89, 24])
    assert rates(mu=0, xsec=-1) == approx([300, 46.3, 12.8])
    assert rates(mu=0, jes=1) == approx([303, 53, 16])
    assert rates(mu=0, jes=-1) == approx([297, 47, 13])
    assert model.config.param_set("staterror_SR").sigmas == approx([5 / 49, 2 / 14])
    assert model.config.param_set("staterror_SR_signal").sigmas == approx([20**-0.5, 80**-0.5])


def test_it_agrees_with_the_formulas():
    made = az.from_histograms(
        10, 50, control_regions={"CR": {"background": 100}}, floating="background"
    )
    assert az.significance(made).z0 == approx(az.formulas.one_sr_one_cr(10, 50, 2))
    made = az.from_histograms(filled([10]), filled([100], 0.5))
    assert az.significance(made).z0 == approx(az.formulas.gaussian_single(10, 50, 5))


def test_a_histogram_that_has_lost_its_variances_is_pointed_out():
    weighted = hist.Hist.new.Reg(1, 0, 1).Double().fill([0.5], weight=50)
    with pytest.warns(UserWarning, match="Weight storage"):
        assert "staterror" not in str(az.from_histograms(10, weighted))
    assert "staterror" in str(az.from_histograms(10, weighted, variances={"background": 4}))


def categories(*names):
    return hist.Hist.new.StrCat(names).Weight().fill(list(names))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (([1, 2], [1, 2, 3]), {}, "'background' in region 'SR' has 3 bins"),
        (([1, 2], {"a": filled([1, 2]), "b": filled([1, 2], stop=2)}), {}, r"bin 0 is \[0, 1\)"),
        ((categories("ee", "mm"), categories("mm", "ee")), {}, "axes differ"),
        (([1, np.nan], [1, 2]), {}, "'signal' in region 'SR' is nan in bin 1"),
        (([1], filled([1], np.inf)), {}, "must be finite"),
        (([[1]], [[1]]), {}, "needs one axis"),
        ((1, hist.Hist.new.Reg(1, 0, 1).Mean()), {}, "is a profile"),
        ((1, "top"), {}, "must be an array"),
        ((1, {}), {}, "backgrounds is empty"),
        ((1, {"signal": 1}), {}, "Rename it"),
        ((1, {"top": 1}), {"floating": "tpo"}, "Did you mean 'top'"),
        ((1, {"top": 1}), {"variances": {"top": -1}}, "is negative"),
        ((1, {"top": 1}), {"systematics": {"x": {"top": 10}}}, "relative size below 1"),
        ((1, {"top": 1}), {"systematics": {"x": {"top": (1.1, 0.9)}}}, "pair .* of histograms"),
        ((1, {"top": 1}), {"systematics": {"x": {"top": {"CR": 0.1}}}}, "no region 'CR'"),
        ((1, {"top": 1}), {"systematics": {"mu": {"top": 0.1}}}, "Rename one"),
        ((1, 1), {"observations": [1, 2]}, "observation in region 'SR' has 2 bins"),
    ],
)
def test_faulty_histograms(arguments, options, words):
    with pytest.raises(az.InputError, match=words):
        az.from_histograms(*arguments, **options)


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        (counting([1, 9], [90, 6], staterror("mc", [1, 2])), "SR:1 has 9."),
        (counting([1, 9], [90, 6], shapesys("mc", [1, 3])), "SR:1 has 4."),
        (counting([1, 9], [90, 6], staterror("mc", [1, 1.8])), None),
        (counting([30, 1], [90, 6], staterror("mc", [1, 6])), None),
        (counting([0, 0], [90, 6], staterror("mc", [1, 6])), None),
        (workspace(SR=[signal(9, staterror("mc", 9)), sample("bkg", 6)]), None),
        (
            counting(
                9,
                60,
                normfactor("k"),
                staterror("mc", 9),
                parameters=[{"name": "k", "inits": [0.1]}],
            ),
            None,
        ),
    ],
)
def test_few_mc_events(spec, said):
    with baseline(spec, Settings()) as base:
        notices = mc_statistics_notices(base.fit)
    assert [(n.code, said in n.message) for n in notices] == [("few-mc-events", True)] * bool(said)


def test_the_manual_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE
    page = str(ROOT / "docs/design.md")
    outcome = doctest.testfile(page, False, optionflags=flags, encoding="utf-8")
    assert outcome.attempted and not outcome.failed and (tmp_path / "design.png").exists()


@pytest.mark.parametrize("name", ["from_histograms", "rebin", "scan"])
def test_the_examples_in_the_docstrings(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = doctest.DocTestParser().get_doctest(getattr(az, name).__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
