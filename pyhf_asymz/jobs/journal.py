"""Checkpoints: a header line and then one JSON line for each finished piece of work.

Lines are only ever appended, so whatever ends a run can cost no more than an unfinished last
line, which is ignored.
"""

from __future__ import annotations

import json
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyhf_asymz.errors import InputError, WorkersGone, inside, listing
from pyhf_asymz.jobs.header import LONGEST_LINE, SCHEMA_VERSION, check_header, damaged, migrated
from pyhf_asymz.report.files import Path, require_writable, write_atomically, writing
from pyhf_asymz.spelling import option


class Journal:
    """A checkpoint file. Only the position of each record is held in memory.

    `version` is the format of the file, and `header` has the entries of the current format.
    A `fresh` file was written by this run, and needs no check.
    """

    def __init__(self, path: Path, kind: str, *, fresh: bool = False) -> None:
        self.path = os.fspath(path)
        self.positions: dict[int, int] = {}
        with self.reading(), open(self.path, "rb") as file:
            header = json.loads(file.readline(LONGEST_LINE))
            if not fresh:
                check_header(header, kind)
            self.version: int = header["schema_version"]
            self.header = migrated(header)
            self._end = file.tell()
            while (line := file.readline(LONGEST_LINE)).endswith(b"\n"):
                self.positions[int(json.loads(line)["index"])] = self._end
                self._end += len(line)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever goes wrong in this block is the file's fault."""
        with inside(self.path):
            try:
                yield
            except InputError:
                raise
            except OSError as error:
                raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
            except (ValueError, TypeError, LookupError, RecursionError, OverflowError):
                raise damaged() from None

    def records(self) -> Iterator[dict[str, Any]]:
        """In the order of their indices, whichever finished first."""
        with open(self.path, "rb") as file:
            for index in sorted(self.positions):
                file.seek(self.positions[index])
                yield json.loads(file.readline())

    def append(self, index: int, record: dict[str, Any]) -> None:
        line = json.dumps({"index": index} | record, allow_nan=False).encode() + b"\n"
        with writing(self.path), open(self.path, "r+b") as file:
            file.truncate(self._end)
            file.seek(self._end)
            file.write(line)
        self.positions[index] = self._end
        self._end += len(line)


def differences(one: dict[str, Any], other: dict[str, Any]) -> str:
    """The keys in which two identities differ, as words."""
    return listing(key for key in one | other if one.get(key) != other.get(key))


@contextmanager
def checkpointed(
    path: Path | None, kind: str, identity: dict[str, Any], about: dict[str, Any]
) -> Iterator[Journal]:
    """Start a journal, or resume one with the same `identity`.

    Without a path it is a temporary file, which outlives only a run that ends early.
    """
    temporary = path is None
    if path is None:
        with writing(tempfile.gettempdir()):
            handle, path = tempfile.mkstemp(".jsonl", f"pyhf-asymz-{kind}-")
        os.close(handle)
    require_writable(path)
    header = {"schema_version": SCHEMA_VERSION, "kind": kind, "identity": identity} | about
    if fresh := not os.path.exists(path) or not os.path.getsize(path):
        write_atomically(path, json.dumps(header, allow_nan=False).encode() + b"\n")
    journal = Journal(path, kind, fresh=fresh)
    with journal.reading():
        if changed := differences(journal.header["identity"], json.loads(json.dumps(identity))):
            raise InputError(
                f"this checkpoint is from a run that differs in: {changed}. "
                f"Rerun as before, or give {option('checkpoint')} a new name."
            )
    resume = f"To resume, rerun with {option('checkpoint', journal.path)}"
    try:
        yield journal
    except WorkersGone as error:
        temporary = temporary and not journal.positions
        if temporary:
            raise WorkersGone(f"{error} Nothing had finished, so no checkpoint is kept.") from None
        raise WorkersGone(f"{error} Finished work is kept. {resume}") from None
    except BaseException:
        if journal.positions:
            temporary = False
            logging.getLogger("pyhf_asymz").warning("Finished work is kept. %s", resume)
        raise
    finally:
        if temporary:
            os.remove(path)
