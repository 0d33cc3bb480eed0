"""Starts the three daemons as real processes on free ports, and leaves none behind."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

from zlink.codes.request import Progress
from zlink.daemons import inherited
from zlink.daemons.channel import Proxy
from zlink.daemons.config import Config
from zlink.daemons.receiver import Receiver
from zlink.daemons.sender import Sender
from zlink.daemons.settings import DaemonSettings
from zlink.errors import LinkError, UsageError
from zlink.link import network
from zlink.link.network import LOOPBACK, Address
from zlink.options import options_of
from zlink.protocol.terms import check_pair
from zlink.text import fold

Process = subprocess.Popen[bytes]
Target = IO[bytes] | int | None

_STDERR = 2
_STOP_TIME = 3.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def prepare(config: Config, as_json: bool, progress: Progress | None = None) -> Config:
    """Find here, once and in one line, what a child would refuse. Raises `UsageError`."""
    sending, channel, receiving = config
    if fold(sending.strategy) == "rateless" and channel.budget == "t":
        channel = replace(channel, budget="none")
    free = f"{LOOPBACK}:0"
    sink = Receiver(replace(receiving, listen=free)).endpoint
    proxy = Proxy(replace(channel, listen=free))
    sender = Sender(sending, as_json, progress)
    source = sender.endpoint
    check_pair(source.name, source.carries, sink.name, sink.carries)
    if as_json and (sink.name == "stdio" or (source.name, sink.name) == ("stdio", "tcp")):
        raise UsageError("the payload and --json would share stdout; drop --json")
    found: dict[str, Any] = sender.code.options  # So that the sender need not search again.
    return Config(replace(sending, **found), replace(channel, seed=proxy.channel.seed), receiving)


def arguments(settings: DaemonSettings) -> list[str]:
    """The flags that say `settings`."""
    flags, files = [], []
    kind: type = type(settings)
    for name, option in options_of(kind).items():
        value = getattr(settings, option.field)
        if name == "files":
            files = ["--", *value]
        elif value != option.default:
            flags += [option.flag] if value is True else [option.flag, str(value)]
    return flags + files


@contextmanager
def launched(
    config: Config, as_json: bool, stdout: Target = None, stderr: Target = None
) -> Iterator[dict[str, Process]]:
    """The three processes by role, which are stopped on the way out, or if we are killed.

    With `as_json`, the sender prints its result. If `stdout` is a pipe, the proxy does too.
    """
    children: dict[str, Process] = {}
    with ExitStack() as stack:
        lifeline, held = os.pipe()
        for descriptor in (lifeline, held):
            stack.callback(os.close, descriptor)
        stack.callback(_stop, children)

        def start(role: str, flags: list[str], handed: dict[str, int], **streams: Any) -> None:
            handed = handed | {inherited.LIFELINE: lifeline}
            children[role] = subprocess.Popen(
                # -P keeps a folder named zlink, or trio, in the user's directory off the path.
                [sys.executable, "-P", "-m", "zlink", role, *flags],
                env=os.environ | {name: str(number) for name, number in handed.items()},
                pass_fds=list(handed.values()),
                stderr=stderr,
                **streams,
            )

        with (
            network.bind(Address(LOOPBACK, 0), None) as near,
            network.bind(Address(LOOPBACK, 0), None) as far,
        ):
            proxy, receiver = (str(Address.of(sock.getsockname())) for sock in (near, far))
            result = ["--json"] if as_json else []
            piped = stdout == subprocess.PIPE
            start(
                "receiver",
                arguments(replace(config.receiver, listen=receiver)),
                {inherited.SOCKET: far.fileno()},
                stdin=subprocess.DEVNULL,
                stdout=None if config.receiver.to.strip() == "-" else subprocess.DEVNULL,
            )
            start(
                "channel",
                (result if piped else [])
                + arguments(replace(config.channel, listen=proxy, connect=receiver)),
                {inherited.SOCKET: near.fileno()},
                stdin=subprocess.DEVNULL,
                stdout=stdout if piped else _STDERR,  # What a script prints is not payload.
            )
            flags = result + arguments(replace(config.sender, connect=proxy))
            start("sender", flags, {}, stdout=stdout)
        yield children


def run(config: Config, as_json: bool) -> int:
    """Run the three until the sender ends, and return the exit status for all of them."""

    def interrupt(*_: object) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    first = None
    with launched(config, as_json) as children, suppress(KeyboardInterrupt):
        for number in _STOP_SIGNALS:
            signal.signal(number, interrupt)
        first = _first_to_fail(children)
        interrupt()  # From here on we are stopping anyway, and must not be cut short.
    statuses = {role: child.returncode for role, child in children.items()}
    if first and statuses[first] < 0:
        raise LinkError(f"the {first} was killed by {signal.Signals(-statuses[first]).name}")
    if first and statuses[first] == 2:
        return 2
    watched = ["sender", "receiver"] if config.receiver.to.strip() == "-" else ["sender"]
    return int(any(statuses[role] for role in watched))


def _first_to_fail(children: dict[str, Process]) -> str | None:
    """Wait for the sender, or for another child whose end leaves the sender without hope."""
    roles = {child.pid: role for role, child in children.items()}
    pid, status = os.wait()
    role = roles[pid]
    children[role].returncode = os.waitstatus_to_exitcode(status)
    if role != "sender":  # It may be about to finish, or to say what became of the link.
        with suppress(subprocess.TimeoutExpired):
            children["sender"].wait(1)
    return role if children[role].returncode else None


def _stop(children: dict[str, Process]) -> None:
    """The sender first, so that the others see a session end and not a neighbour vanish."""
    for child in reversed(children.values()):
        child.terminate()
        child.send_signal(signal.SIGCONT)
        try:
            child.wait(_STOP_TIME)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
