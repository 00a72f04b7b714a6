"""A function for workers, in a module that they find only through their parent's path."""

import os
import threading
import time
from types import SimpleNamespace

from pyhf_asymz.errors import InputError
from pyhf_asymz.spelling import option

LOCK = threading.Lock()


class Probe:
    """Sleeps for a number, or does what a word says, and tells where and how it ran."""

    copies = 0

    def __init__(self, ballast=b""):
        self.ballast, self.copy = ballast, None

    def __setstate__(self, state):
        Probe.copies += 1
        self.copy = os.urandom(8)

    def __call__(self, item):
        if item == "die":
            os._exit(1)
        elif item == "raise":
            raise InputError("It fails, as asked.")
        elif item == "print":
            print("This is no answer.", flush=True)
        elif item == "lock":
            with LOCK:
                pass
        else:
            time.sleep(item)
        return SimpleNamespace(
            process=os.getpid(),
            thread=threading.get_ident(),
            copy=self.copy,
            copies=Probe.copies,
            spelling=option("mu"),
        )
