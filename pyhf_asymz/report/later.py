"""Fields of a result that are computed when they are first read."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from typing import Any, TypeVar, cast

Value = TypeVar("Value")


class _Later:
    def __init__(self, compute: Callable[[], Any]) -> None:
        # It runs as it would have now: on the same kernels, and spelling options the same way.
        self._context, self._compute = copy_context(), compute

    def compute(self) -> Any:
        return self._context.copy().run(self._compute)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle has the value itself."""
        return _identity, (self.compute(),)


def _identity(value: Value) -> Value:
    return value


def later(compute: Callable[[], Value]) -> Value:
    """Stands in for the value, as a field of a `Lazy` dataclass."""
    return cast(Value, _Later(compute))


def now(fields: dict[str, Any]) -> dict[str, Any]:
    """These fields with their values in place."""
    return {key: each.compute() if type(each) is _Later else each for key, each in fields.items()}


class Lazy:
    """Puts the value in place of a field from `later` as soon as anything looks at it."""

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        if type(value) is _Later:
            value = value.compute()
            object.__setattr__(self, name, value)
        elif name == "__dict__":
            for field in list(value):
                getattr(self, field)
        return value
