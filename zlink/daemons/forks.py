"""Child processes that cannot outlive their parent, even if it is killed."""

import multiprocessing
import os
import signal
import threading
import time
from multiprocessing.process import BaseProcess

FORK = multiprocessing.get_context("fork")

STOP_TIME = 2.0
"""How long a child has to stop by itself."""


def follow_parent() -> None:
    """In a child: stop when the parent is gone. A thread does so even if we are stuck."""

    def watch(parent: BaseProcess) -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(STOP_TIME)
        os._exit(1)

    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()
