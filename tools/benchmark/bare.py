"""Prints round trips, in milliseconds, from one trio process through a second to a third."""

import multiprocessing
import socket
import time

import trio


def stream_of(sock):
    return trio.SocketStream(trio.socket.from_stdlib_socket(sock))


async def copy(source, sink):
    async for data in source:
        await sink.send_all(data)


async def relay(*socks):
    """Between two sockets, or from one back to itself."""
    streams = list(map(stream_of, socks))
    async with trio.open_nursery() as nursery:
        for source, sink in zip(streams, reversed(streams), strict=True):
            nursery.start_soon(copy, source, sink)


async def measure(sock):
    stream = stream_of(sock)
    for _ in range(100):
        await trio.sleep(0.02)  # As idle as the link is between pings.
        start = time.perf_counter()
        await stream.send_all(bytes(84))
        assert len(await stream.receive_some()) == 84
        print((time.perf_counter() - start) * 1000)


def connected_pair():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return socket.create_connection(server.getsockname()), server.accept()[0]


if __name__ == "__main__":
    (near, first), (second, far) = connected_pair(), connected_pair()
    for socks in ((first, second), (far,)):
        fork = multiprocessing.get_context("fork")
        fork.Process(target=trio.run, args=(relay, *socks), daemon=True).start()
    trio.run(measure, near)
