"""TCP through the link: the sender listens, and the receiver connects where it was told to."""

import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import structlog
import trio

from zlink.endpoints.base import Endpoint, Meter
from zlink.endpoints.bridge import bridge
from zlink.errors import LinkLostError
from zlink.link import network
from zlink.link.link import End
from zlink.link.network import Address
from zlink.link.port import Port
from zlink.link.tasks import open_tasks

log = structlog.get_logger()

_DRAIN_TIME = 60.0
"""How long after the sender's goodbye a server may take to read what is left for it."""


class TcpListener(Endpoint):
    name = "tcp"
    carries = "stream"

    def __init__(self, address: Address, exposure: str | None) -> None:
        super().__init__()
        self._wanted = address
        self._exposure = exposure
        network.check_exposure(address, exposure)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        async with network.listener_of(network.bind(self._wanted, self._exposure)) as listener:
            self._listener = listener
            self.address = str(Address.of(listener.socket.getsockname()))
            yield

    async def serve(self, end: End) -> None:
        """Clients that come while there is no session, or no free lane, wait in the backlog."""
        async with open_tasks() as tasks:
            while True:
                stream = await self._listener.accept()
                _reset_on_close(stream, True)
                try:
                    port = await end.open()
                except BaseException:
                    stream.socket.close()
                    raise
                tasks.start_soon(_carry, stream, port, self.meter)


class TcpDialer(Endpoint):
    name = "tcp"
    carries = "stream"

    def __init__(self, address: Address, timeout: float) -> None:
        super().__init__()
        self._target = address
        self._timeout = timeout

    async def serve(self, end: End) -> None:
        async with open_tasks(wait=True) as tasks:
            while port := await end.accept():
                tasks.start_soon(self._connect, port)
            tasks.cancel_scope.relative_deadline = _DRAIN_TIME

    async def _connect(self, port: Port) -> None:
        try:
            stream = await network.dial(self._target, "the server", self._timeout)
        except LinkLostError as error:
            log.warning("connection_failed", cause=str(error))
            port.close(str(error))
            return
        _reset_on_close(stream, True)
        await _carry(stream, port, self.meter)


async def _carry(stream: trio.SocketStream, port: Port, meter: Meter) -> None:
    peer = network.peer_of(stream)
    with stream.socket:
        try:
            await bridge(stream, port, meter)
        except trio.BrokenResourceError as error:
            log.info("connection_reset", peer=peer, cause=str(error))
        else:
            _reset_on_close(stream, False)


def _reset_on_close(stream: trio.SocketStream, reset: bool) -> None:
    """This is on from the start, so that even a killed daemon leaves no clean-looking end."""
    with suppress(OSError):
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
