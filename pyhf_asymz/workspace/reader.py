"""Bytes to JSON, for files as people save them."""

from __future__ import annotations

import io
import json
import os
import sys
import zlib
from collections import Counter
from typing import IO, Any

import numpy as np

from pyhf_asymz import limits
from pyhf_asymz.errors import InputError, closest, inside
from pyhf_asymz.settings import is_path

_CHUNK, _CACHE_SIZED = 1 << 22, 1 << 16
_ARCHIVES = (b"PK\x03\x04", b"BZh", b"\xfd7zXZ")


def load(source: Any, role: str) -> tuple[Any, str]:
    """The document behind a path, `-` or an object in memory, and its label for messages."""
    if not is_path(source):
        return source, role
    path = os.path.expanduser(source)
    if path.lstrip()[:1] in ("{", "[") and not os.path.exists(path):
        raise InputError(f"{role} is JSON text, not a path. Pass the result of json.loads.")
    label = "standard input" if path == "-" else path
    with inside(label):
        try:
            raw = _unzip(_read(path))
            text, most_keys = _decode(raw), _most_keys(raw)
            del raw  # Parsing is the peak of memory.
            return _parse(text, most_keys), label
        except MemoryError:
            raise InputError(
                "there is not enough memory to read it. Raise the memory limit or split the file."
            ) from None


def _read(path: str) -> bytes:
    try:
        if path == "-":
            return _read_stream(sys.stdin.buffer)
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            _check_size(size)
            # Pipes and devices report no size.
            return file.read() if size else _read_stream(file)
    except FileNotFoundError:
        raise InputError(f"there is no such file. {_similar_file(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}). Give the path of a JSON file.") from None


def _similar_file(path: str) -> str:
    folder, name = os.path.split(path)
    try:
        close = closest(name, os.listdir(folder or "."), 0.8)
    except OSError:
        close = None
    return f"Did you mean {os.path.join(folder, close)!r}?" if close else "Check the path."


def _read_stream(stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        _check_size(buffer.tell())
    return buffer.getvalue()


def _check_size(size: int, what: str = "bytes") -> None:
    remedy = "Split a patchset into several files, or prune the workspace."
    limits.enforce(size, limits.FILE_BYTES, what, remedy)


def _unzip(raw: bytes) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        import gzip

        try:
            # Measure first and keep nothing, so that a tiny file cannot fill the memory.
            with gzip.open(io.BytesIO(raw)) as stream:
                while stream.read(_CHUNK):
                    _check_size(stream.tell(), "or more bytes after decompression")
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip data are damaged ({error}). Fetch it again.") from None
    if raw.startswith(_ARCHIVES) or raw[257:262] == b"ustar":
        raise InputError("this is an archive. Unpack it and give the JSON file inside.")
    if raw.startswith(b"root"):
        raise InputError(
            "this is a ROOT file. Convert its HistFactory XML with `pyhf xml2json` first."
        )
    return raw


def _most_keys(raw: bytes) -> int:
    """At least the number of keys: the colons that follow a quote, white space or a zero byte."""
    data, count = np.frombuffer(raw, np.uint8), 0
    for start in range(0, len(raw), _CACHE_SIZED):
        piece = data[start : start + _CACHE_SIZED + 1]
        count += int(np.count_nonzero((piece[1:] == ord(":")) & (piece[:-1] <= ord('"'))))
    return count


def _decode(raw: bytes) -> str:
    encoding = json.detect_encoding(raw)
    try:
        return raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text (byte {raw[error.start]:#04x}), and "
            "the file does not say which encoding it has. Save it as UTF-8."
        ) from None


def _parse(text: str, most_keys: int) -> Any:
    keys = 0

    def count_keys(mapping: dict[str, Any]) -> dict[str, Any]:
        nonlocal keys
        keys += len(mapping)
        return mapping

    try:
        document = json.loads(text, object_hook=count_keys)
        # Looking for duplicates is slow, and there can be one only if a key went missing.
        if keys != most_keys:
            del document
            return json.loads(text, object_pairs_hook=_without_duplicates)
        return document
    except json.JSONDecodeError as error:
        raise InputError(_syntax_fault(text, error)) from None
    except RecursionError:
        raise InputError(
            "it is nested too deeply to read. A workspace needs 9 levels; check the file."
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("it holds an integer with thousands of digits. Correct it.") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        name = mapping.get("name")
        owner = f"the object named {name!r}" if isinstance(name, str) else None
        owner = owner or f"the object with the keys {list(mapping)[:5]}"
        raise InputError(f"duplicate key {key!r} in {owner}. Keep one of the two.")
    return mapping


def _syntax_fault(text: str, error: json.JSONDecodeError) -> str:
    start = text.lstrip()[:1]
    if not start:
        return "it is empty (line 1, column 1). Check the step that should have written it."
    if start == "<":
        return "this is XML or HTML, not JSON. Convert HistFactory XML with `pyhf xml2json`."
    if text.startswith("version https://git-lfs"):
        return "this is a Git LFS pointer, not the file itself. Run `git lfs pull`."
    near = text[max(error.pos - 15, 0) : error.pos + 15].strip()
    cut_short = not text[error.pos :].strip()
    remedy = "The file seems cut short; fetch it again." if cut_short else "Correct it there."
    return (
        f"invalid JSON at line {error.lineno}, column {error.colno}, near {near!r}: "
        f"{error.msg}. {remedy}"
    )
