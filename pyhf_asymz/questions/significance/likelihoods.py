"""Which likelihood a significance comes from: pyhf's, or the one with ROOT's floors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from pyhf_asymz.arrays import Array
from pyhf_asymz.errors import AsymzError
from pyhf_asymz.questions.significance.null_fit import NullFit, fit_null, fit_null_after
from pyhf_asymz.questions.significance.observations import (
    Discovery,
    ObservedFit,
    fit_discovery,
    fit_true_point,
)
from pyhf_asymz.settings import Settings
from pyhf_asymz.translator.model import Model

MATTERS = 0.01
"""A smaller change of a significance is not worth a word, nor a departure from pyhf."""
_ROUNDING = 1e-7


class Expectation(NamedTuple):
    """The fit to Asimov data, and the fit that gave their true point if they are post-fit."""

    fit: NullFit
    true_point: ObservedFit | None = None

    @property
    def z0(self) -> float:
        return self.fit.z0

    @property
    def z_signed(self) -> float:
        return self.fit.z0


Answer = TypeVar("Answer", Expectation, Discovery)


@dataclass(frozen=True)
class Choice(Generic[Answer]):
    """An answer, beside those of the two likelihoods as far as they were asked and had one."""

    chosen: Answer
    floored: Answer | None
    plain: Answer | None

    @property
    def searched(self) -> Answer:
        """The answer that had the full search: the floored one, if there is one."""
        return self.floored or self.chosen

    @property
    def is_floored(self) -> bool:
        return self.chosen is self.floored

    @property
    def floors_matter(self) -> bool:
        if self.floored is None:
            return False
        return self.plain is None or abs(self.plain.z_signed - self.floored.z_signed) > MATTERS

    def fields(self) -> dict[str, Any]:
        """What a result says about it."""
        other = self.plain.z0 if self.plain else None
        return {
            "likelihood": "floored" if self.is_floored else "pyhf",
            "z0_unfloored": if_different(other, self.chosen.z0),
        }


def if_different(other: float | None, z0: float) -> float | None:
    return other if other is not None and abs(other - z0) > _ROUNDING * (1 + z0) else None


def _choose(
    model: Model,
    negative_yields: str,
    answer: Callable[[Model, Answer | None], Answer],
    aside: bool = False,
) -> Choice[Answer]:
    """`answer` gets a model, and the floored answer if there is one to build on."""
    if negative_yields == "allow":
        only = answer(model.unfloored, None)
        return Choice(only, None, only)
    floored = answer(model.floored, None)
    if aside and negative_yields == "floor":
        return Choice(floored, floored, None)
    try:
        plain = answer(model.unfloored, floored)
    except AsymzError:
        return Choice(floored, floored, None)
    choice = Choice(floored, floored, plain)
    return (
        choice
        if negative_yields == "floor" or choice.floors_matter
        else Choice(plain, floored, plain)
    )


def expected(
    model: Model,
    settings: Settings,
    hints: Sequence[Array] | Array = (),
    truth: Array | None = None,
    aside: bool = False,
) -> Choice[Expectation]:
    """Z0 on the Asimov data of `truth`, or by default of the true point that the settings name.

    For a number `aside` from the main result, pyhf's likelihood gets no search of its own. If
    that misses a minimum, the choice is still within `MATTERS` of the right one.
    """
    mu = settings.strength

    def answer(model: Model, floored: Expectation | None) -> Expectation:
        values, true_point = truth, None
        search = "off" if aside and floored else settings.search
        if values is None and settings.asimov == "postfit":
            true_point = fit_true_point(model, mu, search, floored.true_point if floored else None)
            values = true_point.values
        elif values is None:
            values = model.at_strength(mu)
        if floored is None:
            return Expectation(fit_null(model, values, search, hints), true_point)
        return Expectation(fit_null_after(floored.fit, values, search), true_point)

    return _choose(model, settings.negative_yields, answer, aside)


def observed(model: Model, settings: Settings) -> Choice[Discovery]:
    """The significance of the observations."""

    def answer(model: Model, floored: Discovery | None) -> Discovery:
        return fit_discovery(model, settings.strength, settings.search, floored)

    return _choose(model, settings.negative_yields, answer)
