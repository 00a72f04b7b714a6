"""Warnings and tables say only what changes a number, and say it once."""

import pytest
from builders import counting, normfactor, normsys, sample, signal, staterror, workspace
from references import codes

import pyhf_asymz as az


def bound_warnings(document, **options):
    found = az.significance(document, **options).warnings
    return [notice.message for notice in found if notice.code == "bound-active"]


def test_a_bound_gets_one_warning_with_what_lifting_it_gives():
    document = counting(1000, 1000, normsys("a", 1.05, 0.95))
    (message,) = bound_warnings(document, observed=True, asimov="postfit")
    lifted = az.significance(document, bounds="open").z0
    assert message.count(f"to {lifted:.3f}") == 2 and "bounds='open'" in message


@pytest.mark.parametrize(("share", "warned"), [(0.5, True), (0.98, False)])
def test_a_bound_warns_only_if_it_moves_z0(share, warned):
    highest = share * az.significance(counting(20, 50, normsys("a", 1.2, 0.8))).null_fit["a"]
    bounds = [{"name": "a", "bounds": [[-5, highest]]}]
    document = counting(20, 50, normsys("a", 1.2, 0.8), parameters=bounds)
    assert az.significance(document).null_fit["a"] == highest
    messages = bound_warnings(document, bounds="open")
    assert len(messages) == warned and not any("open" in message for message in messages)


@pytest.mark.parametrize("lowest", [0, -0.01])
def test_a_factor_is_not_advised_to_go_negative(lowest):
    main = normfactor("j")
    document = workspace(
        [{"name": "k", "bounds": [[lowest, 10]]}],
        SR=[signal([10, 0]), sample("main", [10, 10], main), sample("b", [1, 4], normfactor("k"))],
        CR=[sample("main", 5, main)],
    )
    assert az.significance(document).null_fit["k"] == lowest and not bound_warnings(document)


def test_a_projection_keeps_the_simulated_events_unless_they_grow():
    hundred, four = (counting(10, 20, staterror("mc", error)) for error in (2, 10))
    assert "few-mc-events" not in codes(az.project(hundred, [0.25, 0.05]))
    (warning,) = az.project(hundred, [0.05], mc_stat="sqrt").warnings[:1]
    assert warning.code == "few-mc-events" and "SR:0 has 5" in warning.message
    assert "SR:0 has 4" in az.project(four, [9]).warnings[0].message


def test_a_printed_summary_counts_the_systematics_that_do_not_matter():
    small = [normsys(f"tiny{at}", 1.001, 0.999) for at in range(30)]
    result = az.summary(counting(20, 50, normsys("large", 1.2, 0.8), *small))
    for format in ("text", "markdown", "latex"):
        table = result.to_table(format)
        assert "large" in table and "tiny" not in table and "30 more" in table
    assert result.to_table("csv").count("tiny") == len(result.to_dict()["systematics"]) - 1 == 30


def test_a_z0_of_0_prints_as_0():
    result = az.significance(counting([3, 7], [30, 70], normfactor("k"), normsys("a", 1.1, 0.9)))
    assert "e-" not in result.to_table().splitlines()[1] and result.z0 < 1e-6


def test_the_observed_fits_give_their_parameters():
    observed = {"SR": 30, "CR": 30}
    regions = {
        "SR": [signal(10), sample("b", 5, normfactor("k"))],
        "CR": [sample("b", 15, normfactor("k"))],
    }
    found = az.significance(workspace(observed=observed, **regions), observed=True).to_dict()
    assert found["observed"]["free_fit"] == pytest.approx({"mu": 2, "k": 2})
    assert found["observed"]["null_fit"] == pytest.approx({"mu": 0, "k": 3})


@pytest.mark.parametrize(("name", "s"), [("low", 2), ("SRlow", 0.01)])
def test_a_signal_region_for_other_signals_is_no_control_region(name, s):
    k = normfactor("k")
    channels = {
        "high": [signal(12), sample("b", 8, k)],
        name: [signal(s), sample("b", 28, k)],
        "top": [signal(1), sample("b", 700, k)],
    }
    roles = {each.name: each.role for each in az.summary(workspace(**channels)).channels}
    assert roles == {"high": "SR", name: "SR", "top": "CR"}


def test_a_factor_that_would_need_thousands_to_matter_gets_no_bound_warning():
    tiny = sample("tiny", [1e-4, 1e-6], normfactor("k"))
    document = workspace(SR=[signal([10, 0]), sample("b", [20, 20]), tiny])
    result = az.significance(document)
    assert result.null_fit["k"] == 10 and "bound-active" not in codes(result)
