"""One byte stream, from the sender's standard input to the receiver's standard output."""

import os
import select
import stat
from collections.abc import Callable
from typing import TypeVar

import trio

from zlink.disk import reason
from zlink.endpoints.base import Endpoint, Flow
from zlink.endpoints.bridge import Outside, bridge
from zlink.errors import LinkError, UsageError
from zlink.link.link import End
from zlink.link.port import Port
from zlink.link.tasks import open_tasks

T = TypeVar("T")

_STDIN, _STDOUT = 0, 1
_PARTING = 0.5
"""How long a receiver that is finished leaves the sender to say goodbye first."""


async def _blocking(action: str, call: Callable[[], T]) -> T:
    """In a thread, which works alike for a pipe, a file and a terminal, and changes no flags."""
    try:
        return await trio.to_thread.run_sync(call, abandon_on_cancel=True)
    except OSError as error:
        raise trio.BrokenResourceError(f"cannot {action}: {reason(error)}") from error


class _Streams:
    """This process's standard input and output, as the two halves of one stream."""

    async def receive_some(self, max_bytes: int) -> bytes:
        def read() -> bytes:
            select.select([_STDIN], [], [])  # Our parent may have left it non-blocking.
            return os.read(_STDIN, max_bytes)

        return await _blocking("read standard input", read)

    async def send_all(self, data: bytes) -> None:
        def write() -> None:
            rest = data
            while rest:
                select.select([], [_STDOUT], [])
                rest = rest[os.write(_STDOUT, rest) :]

        await _blocking("write standard output", write)

    async def send_eof(self) -> None:
        def sync() -> None:
            if stat.S_ISREG(os.fstat(_STDOUT).st_mode):
                os.fsync(_STDOUT)

        await _blocking("write standard output", sync)


class _OutputOnly(_Streams):
    """Ends its own side once the output is complete, which is the sender's confirmation."""

    def __init__(self) -> None:
        self._complete = trio.Event()

    async def receive_some(self, max_bytes: int) -> bytes:
        await self._complete.wait()
        return b""

    async def send_eof(self) -> None:
        await super().send_eof()
        self._complete.set()


class _Stdio(Endpoint):
    name = "stdio"
    carries = "stream"
    finite = True


async def _carry(outside: Outside, port: Port, flow: Flow) -> bool:
    try:
        return await bridge(outside, port, flow)
    except LinkError:
        raise
    except trio.BrokenResourceError as error:
        raise LinkError(str(error)) from error


class StandardInput(_Stdio):
    """Whatever comes back, as from a TCP server at the far end, goes to standard output."""

    def __init__(self, stdout_is_taken: bool) -> None:
        super().__init__()
        self._stdout_is_taken = stdout_is_taken

    async def serve(self, end: End) -> None:
        if self._stdout_is_taken and end.answer.endpoint == "tcp":
            raise UsageError("the server's replies and --json would share stdout; drop --json")
        self.resumable = False
        if not await _carry(_Streams(), end.open(), self.flow):
            raise LinkError("the far end closed the stream before standard input was all sent")
        self.finished.set()


class StandardOutput(_Stdio):
    """Takes one stream, and is then finished."""

    async def serve(self, end: End) -> None:
        async with open_tasks(wait=True) as tasks:
            while port := await end.accept():
                if self.resumable:
                    self.resumable = False
                    tasks.start_soon(self._take, end, port)
                else:
                    port.close("the receiver's standard output already has its one stream")

    async def _take(self, end: End, port: Port) -> None:
        fault: str | None = "the link went down"
        try:
            await _carry(_OutputOnly(), port, self.flow)
            fault = None
            await end.settle()
            with trio.move_on_after(_PARTING):
                await end.wait_ended()
        except LinkError as error:
            fault = fault and str(error)
            raise
        finally:
            if fault:
                self.flow.faults.append(f"the output is incomplete: {fault}")
            self.finished.set()
