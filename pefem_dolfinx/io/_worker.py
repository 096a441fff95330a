"""A script that runs gmsh calls for its parent process. It imports nothing of the package."""

import os
import sys
import threading
import time
from functools import reduce
from multiprocessing.connection import Connection


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def main() -> None:
    """Answer ``(name, arguments)`` with ``(succeeded, result)`` until the connection closes."""
    connection = Connection(int(sys.argv[1]))
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    while True:
        try:
            name, arguments = connection.recv()
        except EOFError:
            return
        try:
            import gmsh

            connection.send((True, reduce(getattr, name.split("."), gmsh)(*arguments)))
        except Exception as error:
            connection.send((False, str(error)))


if __name__ == "__main__":
    main()
