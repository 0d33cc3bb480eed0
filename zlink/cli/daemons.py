"""`zlink sender`, `zlink channel`, `zlink receiver`, and `zlink run` for all three."""

import sys
from functools import partial
from typing import Any

import click
import structlog

from zlink.cli import output, report
from zlink.cli.flags import ListsAdversaries, flags_of, given_for, json_flag
from zlink.daemons import config, inherited, launcher, logs
from zlink.daemons.channel import Proxy
from zlink.daemons.daemon import Status
from zlink.daemons.receiver import Receiver
from zlink.daemons.sender import Sender
from zlink.daemons.settings import ChannelSettings, ReceiverSettings, SenderSettings, Shared
from zlink.errors import LinkError, UsageError

config_flag = click.option(
    "--config", "path", metavar="FILE", help="One TOML file for all three daemons. Flags win."
)


@click.command()
@click.argument("files", nargs=-1, metavar="[FILE]...")
@config_flag
@json_flag
@flags_of(SenderSettings, without=["files"])
def sender(path: str | None, as_json: bool, **raw: Any) -> int:
    """Send files, a stream or packets to a receiver, through the channel proxy.

    Only the sender is told the code. It exits with 0 once the receiver has confirmed everything.

    \b
    Examples:
      zlink sender -n 4096 -t 410 report.pdf
      tar c . | zlink sender --from -
    """
    settings = config.load(path, {"sender": given_for(SenderSettings, raw)}).sender
    _begin(settings, "sender")
    for_people = settings.log_format == "text"
    with output.slow_work(quiet=not for_people) as progress:
        daemon = Sender(settings, as_json, progress)
    endpoint = daemon.endpoint
    streaming = endpoint.name == "stdio"
    bar = for_people and endpoint.finite and sys.stderr.isatty()
    if bar and not (streaming and (sys.stdin.isatty() or sys.stdout.isatty())):
        status = daemon.run(partial(report.show_progress, endpoint))
    else:
        status = daemon.run()
    if not as_json and status["sessions"] and (for_people or not streaming):
        output.print_facts(report.summary(status), err=streaming)
    return _end(settings, status, as_json)


@click.command(cls=ListsAdversaries)
@config_flag
@json_flag
@flags_of(ChannelSettings)
def channel(path: str | None, as_json: bool, **raw: Any) -> int:
    """Be the Z-channel between senders and a receiver.

    Whatever the adversary asks for, only 1s fall, at most t a block, unless --budget,
    --flip-zeros or --corrupt-echo says otherwise.

    \b
    Examples:
      zlink channel --adversary random:p=0.2 --seed 7
      zlink channel --adversary worst --delay 20ms --trace run.jsonl
    """
    settings = config.load(path, {"channel": given_for(ChannelSettings, raw)}).channel
    _begin(settings, "channel")
    return _end(settings, Proxy(settings).run(), as_json)


@click.command()
@config_flag
@json_flag
@flags_of(ReceiverSettings)
def receiver(path: str | None, as_json: bool, **raw: Any) -> int:
    """Echo every bit, and deliver what the sender commits.

    \b
    Examples:
      zlink receiver --to inbox
      zlink receiver --to tcp://127.0.0.1:8000
    """
    settings = config.load(path, {"receiver": given_for(ReceiverSettings, raw)}).receiver
    _begin(settings, "receiver")
    daemon = Receiver(settings)
    if as_json and daemon.endpoint.name == "stdio":
        raise UsageError("the payload and --json would share stdout; drop --json")
    return _end(settings, daemon.run(), as_json)


@click.command(cls=ListsAdversaries)
@click.argument("files", nargs=-1, metavar="[FILE]...")
@config_flag
@json_flag
@flags_of(SenderSettings, ChannelSettings, ReceiverSettings, without=["files", "listen", "connect"])
def run(path: str | None, as_json: bool, **raw: Any) -> int:
    """Start a receiver, a channel proxy and a sender as three processes, on free ports.

    It takes the options of all three, and --http goes to the proxy. None outlives this command.

    \b
    Examples:
      zlink run photo.jpg --to inbox --adversary worst
      zlink run --from tcp://127.0.0.1:8080 --to tcp://127.0.0.1:8000 --delay 20ms
    """
    others = raw | {"http": None}
    flags = {
        "sender": given_for(SenderSettings, others),
        "channel": given_for(ChannelSettings, raw),
        "receiver": given_for(ReceiverSettings, others),
    }
    settings = config.load(path, flags)
    with output.slow_work(quiet=settings.sender.log_format == "json") as progress:
        settings = launcher.prepare(settings, as_json, progress)
    return launcher.run(settings, as_json)


def _begin(settings: Shared, role: str) -> None:
    inherited.follow_launcher()
    logs.configure(settings, role)


def _end(settings: Shared, status: Status, as_json: bool) -> int:
    if as_json:
        output.print_json(status)
    if status["ok"]:
        return 0
    if settings.log_format == "text":
        raise LinkError(status["error"])
    structlog.get_logger().error("failed", cause=status["error"])
    return 1
