"""Measurements through real processes."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tests.support.ends import joined_namespaces
from tests.support.processes import ROOT, ZLINK, Rig, eventually


class Transfer(NamedTuple):
    seconds: float
    megabytes: float
    """The peak resident memory of the largest of the three daemons."""


@contextmanager
def _rig():
    with tempfile.TemporaryDirectory() as folder, Rig(folder) as rig:
        yield rig


def transfer(size, *channel_flags):
    with _rig() as rig:
        source = rig.file("payload", size)
        receiver = rig.receiver()
        proxy = rig.channel(receiver.address, "--seed=1", *channel_flags)
        sender = rig.sender(proxy.address, "--json", source)
        kilobytes = 0
        while sender.popen.poll() is None:
            for daemon in (receiver, proxy, sender):
                status = Path(f"/proc/{daemon.pid}/status").read_text()
                kilobytes = max(kilobytes, *map(int, re.findall(r"VmHWM:\s*(\d+)", status)), 0)
            with suppress(subprocess.TimeoutExpired):
                sender.popen.wait(0.5)
        result = sender.result()
        assert rig.arrived(source)
        return Transfer(result["seconds"], kilobytes / 1000)


def wall_time(*arguments):
    with _rig() as rig:
        source = rig.file("tiny", 10)
        start = time.perf_counter()
        assert rig.spawn(*ZLINK, *arguments).finish() == 0
        seconds = time.perf_counter() - start
        assert "run" not in arguments or rig.arrived(source)
        return seconds


def _ping(space, count, interval):
    """Each round trip, in milliseconds."""
    output = space.run("ping", "-c", count, "-i", interval, "-W", 10, "10.79.0.2").stdout
    times = [float(found) for found in re.findall(r"time=([\d.]+)", output)]
    assert len(times) == count, output
    return times


def idle_ping():
    with _rig() as rig, joined_namespaces(rig, "tun", "--adversary=none") as (_, left, _):
        return _ping(left, 100, 0.02)


def loaded_ping():
    """While iperf3 fills the link, under the worst adversary."""
    with _rig() as rig, joined_namespaces(rig, "tun", "--adversary=worst") as (_, left, right):
        rig.spawn(*right.prefix, "iperf3", "--server", "--one-off")
        eventually(lambda: "5201" in right.run("ss", "-ltn").stdout, "the iperf3 server")
        client = rig.spawn(*left.prefix, "iperf3", "--client", "10.79.0.2", "--time", 7)
        times = _ping(left, 60, 0.1)
        assert client.finish() == 0
        return times


def bare_round_trip():
    """The same three hops with nothing but trio, in milliseconds."""
    command = [sys.executable, "-m", "tools.benchmark.bare"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    return list(map(float, output.split()))
