"""A script that runs gmsh calls for its parent process. It does not import the package."""

import os
import sys
import threading
import time
from functools import reduce
from multiprocessing.connection import Connection
from typing import Any

STUCK = 3
"""The exit status when gmsh has made no progress."""


class _Watch(threading.Thread):
    """A watchdog that ends the process if its parent ends, or gmsh is silent for too long."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._parent = os.getppid()
        self._limit = float("inf")
        self._since = 0.0

    def limit_silence(self, seconds: float) -> None:
        self._limit = seconds

    def reset(self) -> None:
        self._since = time.process_time()

    def run(self) -> None:
        written = 0
        while os.getppid() == self._parent:
            time.sleep(0.5)
            if (size := os.fstat(1).st_size) != written:
                written = size
                self.reset()
            elif time.process_time() - self._since > self._limit:
                os._exit(STUCK)
        os._exit(1)


def main() -> None:
    """Answer ``(name, arguments)`` with ``(succeeded, result)`` until the connection closes."""
    connection = Connection(int(sys.argv[1]))
    (watch := _Watch()).start()
    while True:
        try:
            name, arguments = connection.recv()
        except EOFError:
            return
        try:
            import gmsh

            watch.reset()
            owner: Any = watch if name == "limit_silence" else gmsh
            connection.send((True, reduce(getattr, name.split("."), owner)(*arguments)))
        except Exception as error:
            connection.send((False, str(error)))


if __name__ == "__main__":
    main()
