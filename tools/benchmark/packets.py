"""The link as its users feel it: echoes, `ping` and `iperf3`. Times are in milliseconds."""

import json
import re
import socket
import threading
import time
from contextlib import suppress
from random import Random

from tests.support import ends
from tests.support.peers import connect
from tests.support.processes import eventually
from tools.benchmark.links import fresh_rig

_FAR = "10.79.0.2"


def _echoes(near, far, count):
    """Of 60 bytes each, one after another, at times that do not fall in step with the link's."""
    rng, times = Random(1), []
    for _ in range(count):
        time.sleep(rng.uniform(0, 0.05))
        data, start = rng.randbytes(60), time.perf_counter()
        near.send(data)
        far.send(far.receive(60))
        assert near.receive(60) == data
        times.append((time.perf_counter() - start) * 1000)
    return times


def udp_echoes(count, *flags):
    with fresh_rig() as rig, ends.udp(rig, *flags) as (_, near, far):
        return _echoes(near, far, count)


def tcp_echoes_beside_a_flood(count, *flags):
    """And the flood's goodput meanwhile, in bits a second."""
    carried, filled = [0], threading.Event()

    def flood():
        with suppress(OSError):
            while True:
                source.sendall(Random(2).randbytes(1 << 16))

    def drain():
        with suppress(OSError):
            while data := sink.recv(1 << 16):
                carried[0] += len(data)
                if carried[0] > 300_000:
                    filled.set()
        filled.set()

    with fresh_rig() as rig, socket.create_server(("127.0.0.1", 0)) as server:
        run = ends.start_run(rig, "tcp://127.0.0.1:0", ends.url("tcp", server), *flags)
        with (
            connect(ends.entrance(run)) as source,
            server.accept()[0] as sink,
            connect(ends.entrance(run)) as client,
            server.accept()[0] as served,
        ):
            for work in (flood, drain):
                threading.Thread(target=work, daemon=True).start()
            assert filled.wait(60)
            before, start = carried[0], time.perf_counter()
            times = _echoes(ends.piped(client), ends.piped(served), count)
            return times, 8 * (carried[0] - before) / (time.perf_counter() - start)


def _ping(space, count, interval):
    output = space.run("ping", "-c", count, "-i", interval, "-W", 10, _FAR).stdout
    times = [float(found) for found in re.findall(r"time=([\d.]+)", output)]
    assert len(times) == count, output
    return times


def idle_ping(*flags):
    with fresh_rig() as rig, ends.joined_namespaces(rig, "tun", *flags) as (_, left, _):
        return _ping(left, 100, 0.02)


def has_congestion_control(name):
    """Asking for one loads its module, which the kernel's list of them would not show."""
    with socket.socket() as sock, suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        return True
    return False


def iperf3(congestion, *flags):
    """The bits a second that its server got in ten seconds over TUN, and pings meanwhile."""
    with fresh_rig() as rig, ends.joined_namespaces(rig, "tun", *flags) as (_, left, right):
        rig.spawn(*right.prefix, "iperf3", "--server", "--one-off")
        eventually(lambda: "5201" in right.run("ss", "-ltn").stdout, "the iperf3 server")
        # iperf3's own option acts after the connect, and would keep a default BBR's pacing.
        left.ip(f"route add {_FAR} dev z0 congctl {congestion}")
        client = rig.spawn(*left.prefix, "iperf3", "--client", _FAR, "--time", 10, "--json")
        times = _ping(left, 50, 0.2)
        assert client.finish() == 0
        end = json.loads(client.output)["end"]
        assert end["sender_tcp_congestion"] == congestion
        return end["sum_received"]["bits_per_second"], times
