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
from io import FileIO
from typing import IO, Any

from pyhf_asymz.errors import InputError, WorkersGone, inside, listing
from pyhf_asymz.jobs.header import LONGEST_LINE, SCHEMA_VERSION, check_header, damaged, migrated
from pyhf_asymz.jobs.lock import locked
from pyhf_asymz.report.files import Path, writing
from pyhf_asymz.spelling import option


class Journal:
    """A checkpoint file. Only the position of each record is held in memory.

    `version` is the format of the file, and `header` has the entries of the current format.
    A `fresh` file was written by this run, and needs no check. `held` is the file under its lock.
    """

    def __init__(
        self, path: Path, kind: str, *, fresh: bool = False, held: FileIO | None = None
    ) -> None:
        self.path, self._held = os.fspath(path), held
        self.positions: dict[int, int] = {}
        with self.reading(), self._open("rb") as file:
            header = json.loads(file.readline(LONGEST_LINE))
            if not fresh:
                check_header(header, kind)
            self.version: int = header["schema_version"]
            self.header = migrated(header)
            self._end = file.tell()
            while (line := file.readline(LONGEST_LINE)).endswith(b"\n"):
                self.positions[int(json.loads(line)["index"])] = self._end
                self._end += len(line)

    def _open(self, mode: str) -> IO[bytes]:
        """On an SMB share, a locked file answers only to the descriptor that holds the lock."""
        if self._held is None or self._held.closed:
            return open(self.path, mode)
        self._held.seek(0)
        return open(self._held.fileno(), mode, closefd=False)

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
        with self._open("rb") as file:
            for index in sorted(self.positions):
                file.seek(self.positions[index])
                yield json.loads(file.readline())

    def append(self, index: int, record: dict[str, Any]) -> None:
        line = json.dumps({"index": index} | record, allow_nan=False).encode() + b"\n"
        with writing(self.path), self._open("r+b") as file:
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
    """Start a journal, or resume one with the same `identity`, and keep other runs off it.

    Without a path it is a temporary file, which outlives only a run that ends early.
    """
    temporary = path is None
    if path is None:
        with writing(tempfile.gettempdir()):
            handle, path = tempfile.mkstemp(".jsonl", f"pyhf-asymz-{kind}-")
        os.close(handle)
    header = {"schema_version": SCHEMA_VERSION, "kind": kind, "identity": identity} | about
    unfinished = None
    try:
        with locked(path) as file:
            unfinished = journal = _started(path, file, header)
            with _offering_to_resume(journal, temporary):
                yield journal
            unfinished = None
    finally:
        if temporary and not (unfinished and unfinished.positions):
            os.remove(path)


def _started(path: Path, file: FileIO, header: dict[str, Any]) -> Journal:
    """An empty file gets this header, and any other must have its identity."""
    line = json.dumps(header, allow_nan=False).encode() + b"\n"
    with writing(path):
        if fresh := not file.seek(0, os.SEEK_END):
            _write_whole(file, line)
    journal = Journal(path, header["kind"], fresh=fresh, held=file)
    with journal.reading():
        if changed := differences(journal.header["identity"], json.loads(line)["identity"]):
            raise InputError(
                f"this checkpoint is from a run that differs in: {changed}. "
                f"Rerun as before, or give {option('checkpoint')} a new name."
            )
    return journal


def _write_whole(file: FileIO, line: bytes) -> None:
    """In place, since a renamed file would lack the lock. Half a header would bar the next run."""
    try:
        while line:
            line = line[file.write(line) :]
        os.fsync(file.fileno())
    except BaseException:
        file.truncate(0)
        raise


@contextmanager
def _offering_to_resume(journal: Journal, temporary: bool) -> Iterator[None]:
    resume = f"To resume, rerun with {option('checkpoint', journal.path)}"
    try:
        yield
    except WorkersGone as error:
        if temporary and not journal.positions:
            raise WorkersGone(f"{error} Nothing had finished, so no checkpoint is kept.") from None
        raise WorkersGone(f"{error} Finished work is kept. {resume}") from None
    except BaseException:
        if journal.positions:
            logging.getLogger("pyhf_asymz").warning("Finished work is kept. %s", resume)
        raise
