"""JSON patches, applied without copying or changing the workspace."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyhf_asymz import limits
from pyhf_asymz.errors import InputError, suggestion
from pyhf_asymz.workspace import expect

_OPERANDS = {
    "add": ("value",),
    "replace": ("value",),
    "test": ("value",),
    "remove": (),
    "move": ("from",),
    "copy": ("from",),
}


def read_patch(document: Any) -> list[dict[str, Any]]:
    """The checked operations of a patch, which may also be a `jsonpatch.JsonPatch`."""
    document = getattr(document, "patch", document)
    if isinstance(document, Mapping) and "patches" in document:
        raise InputError("this is a patchset. Give it as --patchset FILE --patch-name NAME.")
    if isinstance(document, Mapping) and "channels" in document:
        raise InputError("this is a workspace, not a patch. A patch is a list of operations.")
    operations = expect.a_list(document, "a patch", empty=True)
    for index, operation in enumerate(operations):
        place = f"operation {index}"
        expect.an_object(operation, place, ("op", "path"), None)
        verb = expect.a_string(operation["op"], f"{place}, op")
        if verb not in _OPERANDS:
            raise InputError(f"{place} has the unknown op {verb!r}. {suggestion(verb, _OPERANDS)}")
        expect.an_object(operation, place, _OPERANDS[verb], None)
        for key in _pointer_keys(operation):
            expect.a_string(operation[key], f"{place}, {key}")
    return operations


def apply_patch(document: Any, operations: list[dict[str, Any]], measurement: str | None) -> Any:
    """The patched document, which shares all that the patch leaves alone with the original."""
    import jsonpatch
    import jsonpointer

    private: dict[int, Any] = {}
    copied = 0
    for index, operation in enumerate(operations):
        try:
            pointers = {
                key: _in_workspace(operation[key], document, measurement)
                for key in _pointer_keys(operation)
            }
            verb, path = operation["op"], pointers["path"]
            steps = [{**operation, **pointers}]
            if "from" in pointers:
                # As a removal and an addition, since taking a value out can shift the path to
                # its new place, and a copy can share the value until either is changed.
                value = jsonpointer.resolve_pointer(document, pointers["from"])
                steps = [{"op": "remove", "path": pointers["from"]}] * (verb == "move")
                steps.append({"op": "add", "path": path, "value": value})
            if verb == "copy":
                private.clear()
                copied += _size(value)
                remedy = "Check the patch for operations that copy their own result."
                limits.enforce(copied, limits.COPIED_VALUES, "or more copied values", remedy)
            for step in steps:
                parents = jsonpointer.JsonPointer(step["path"]).parts[:-1]
                document = _unshared(document, parents, private)
                document = jsonpatch.apply_patch(document, [step], in_place=True)
        except InputError:
            raise
        except (
            jsonpatch.JsonPatchException,
            jsonpointer.JsonPointerException,
            LookupError,
            TypeError,
            ValueError,
            RecursionError,
        ) as error:
            # jsonpointer appends the whole document to its message.
            reason = str(error).split(" in {")[0].split(" in [")[0][:120]
            raise InputError(
                f"operation {index} ({operation['op']} {operation['path']}) does not apply: "
                f"{reason}. Paths count positions, so use the workspace that the patch was "
                "made for, neither sorted nor pruned."
            ) from None
    return document


def _pointer_keys(operation: Mapping[str, Any]) -> tuple[str, ...]:
    return ("path", "from") if operation["op"] in ("move", "copy") else ("path",)


def _in_workspace(pointer: str, document: Any, measurement: str | None) -> str:
    """pyhf's own `-p` sees the measurement's settings at /parameters, so accept that too."""
    if pointer.split("/")[:2] == ["", "parameters"]:
        with suppress(LookupError, TypeError, ValueError):
            names = [entry["name"] for entry in document["measurements"]]
            index = 0 if measurement is None else names.index(measurement)
            return f"/measurements/{index}/config{pointer}"
    return pointer


def _unshared(document: Any, path: list[str], private: dict[int, Any]) -> Any:
    """Replace each container along the path by a shallow copy, once."""

    def own(node: Any) -> Any:
        if id(node) in private or not isinstance(node, Mapping | list | tuple):
            return node
        node = dict(node) if isinstance(node, Mapping) else list(node)
        private[id(node)] = node
        return node

    node = document = own(document)
    # jsonpatch explains a path that leads nowhere.
    with suppress(LookupError, TypeError, ValueError):
        for part in path:
            key = int(part) if isinstance(node, list) else part
            node[key] = own(node[key])
            node = node[key]
    return document


def _size(value: Any) -> int:
    """How many values a copy of this one would make."""
    level, size = [value], 0
    for _ in range(limits.NESTING):
        size += len(level)
        if not level or size > limits.COPIED_VALUES:
            return size
        parents = (item for item in level if isinstance(item, dict | list))
        level = [c for item in parents for c in (item.values() if isinstance(item, dict) else item)]
    raise InputError(f"it nests values deeper than the limit of {limits.NESTING}. Correct it.")
