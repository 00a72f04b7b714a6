"""Reference cases: a command's arguments, and what must come of them."""

import json

from pytest import approx


def read_cases(folder, *names):
    return [case for name in names for case in json.loads((folder / name).read_text())]


def label(case):
    return " ".join([case.get("command", ""), *case["args"]]).strip()


def assert_holds(case, run, may_be_lower=lambda result: False):
    """Run the case in the present folder. `may_be_lower` can vouch for a lower minimum."""
    outcome = run(case.get("command", "significance"), *case["args"], "--json")
    if "refused" in case:
        message = " ".join(outcome.err.split())
        assert outcome.code == 2 and all(word in message for word in case["refused"]), message
        return
    assert outcome.code == 0, outcome.err
    result = json.loads(outcome.out)
    codes, error = [each["code"] for each in result["warnings"]], result.get("z0_error") or 0

    def near(wanted):
        tolerance = case.get("tolerance", 1e-6 * wanted + 1e-8 if wanted > 1e-5 else 1e-5)
        return approx(wanted, rel=0, abs=tolerance + 3 * error)

    if "z0" in case and result["z0"] != near(case["z0"]):
        assert result["z0"] < case["z0"] and may_be_lower(result), (label(case), result["z0"])
    if "observed" in case:
        assert result["observed"]["z0"] == near(case["observed"])
    if "toys" in case:
        allowed = case["tolerance"] + 2 * case["toys_error"]
        assert result["z0_corrected"] == approx(case["toys"], abs=allowed)
        assert "--observed" in case["args"] or "asymptotics-differ" not in codes
    for path, wanted in case.get("values", {}).items():
        group, key = path.split(".")
        assert result[group][key] == approx(wanted, abs=case["tolerance"])
    assert error <= case.get("largest_error", 1)
    assert case.get("warns") in [None, *codes] and case.get("quiet") not in codes, label(case)
