"""Three real daemons, run for one file, with what each of them counted."""

import filecmp
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from zlink.adversaries.channel import Channel
from zlink.daemons import launcher, logs
from zlink.daemons.config import Config
from zlink.daemons.daemon import Daemon, Status
from zlink.daemons.settings import ChannelSettings, ReceiverSettings, SenderSettings
from zlink.errors import LinkError


def send_file(
    payload: Path, sending: dict[str, Any], adversary: str, channel: Channel, trace: Path | None
) -> tuple[Status, Status, bool]:
    """The sender's status, the proxy's, and whether the file arrived. Works beside `payload`."""
    folder = payload.parent
    config = Config(
        SenderSettings(files=(str(payload),), log_level="error", **sending),
        ChannelSettings(
            adversary=adversary,
            seed=channel.seed,
            trace=str(trace) if trace else None,
            log_level="error",
            **asdict(channel.model),
        ),
        ReceiverSettings(to=str(folder / "received"), log_level="error"),
    )

    def play(daemon: Daemon) -> int:
        logs.configure(daemon.settings, daemon.role)
        (folder / f"{daemon.role}.json").write_text(json.dumps(daemon.run()))
        return 0

    launcher.launch(config, play)
    try:
        sender, proxy = (
            json.loads((folder / f"{role}.json").read_text()) for role in ("sender", "channel")
        )
    except (OSError, ValueError):
        raise LinkError("a daemon ended without its report") from None
    copy = folder / "received" / payload.name
    return sender, proxy, copy.exists() and filecmp.cmp(payload, copy, shallow=False)
