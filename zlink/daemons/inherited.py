"""What a launcher hands its children, through their environment. Private to zlink."""

import os
import signal
import socket
import threading
import time

SOCKET = "_ZLINK_SOCKET"
"""A socket that already listens, so that all three can start at once on free ports."""
LIFELINE = "_ZLINK_LIFELINE"
"""A pipe that only the launcher can write to, and that therefore closes when it dies."""

_GRACE = 2.0


def listening_socket() -> socket.socket | None:
    descriptor = os.environ.pop(SOCKET, None)
    return None if descriptor is None else socket.socket(fileno=int(descriptor))


def follow_launcher() -> None:
    """Stop when the launcher, if there is one, is gone. A thread does so even if we are stuck."""

    def watch(descriptor: int) -> None:
        os.read(descriptor, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE)
        os._exit(1)

    if descriptor := os.environ.pop(LIFELINE, None):
        threading.Thread(target=watch, args=[int(descriptor)], daemon=True).start()
