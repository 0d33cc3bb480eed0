"""The sender daemon: it sets the terms, feeds the link, and dials again when that is lost."""

import math
import time
from collections.abc import Callable

import structlog
import trio

from zlink.codes.request import Progress
from zlink.daemons.daemon import Daemon, Status, run_endpoint
from zlink.daemons.settings import DEFAULT_GIVE_UP, SenderSettings
from zlink.endpoints import catalog
from zlink.errors import LinkError, LinkLostError
from zlink.link import network
from zlink.link.link import End, offer
from zlink.link.network import Address
from zlink.link.tasks import open_tasks
from zlink.link.wire import open_wire
from zlink.protocol.frames import Accept
from zlink.protocol.terms import propose
from zlink.theory.bounds import lower_bound

log = structlog.get_logger()

FIRST_PAUSE = 0.05
LONGEST_PAUSE = 1.0


class Sender(Daemon):
    role = "sender"

    def __init__(
        self, settings: SenderSettings, as_json: bool = False, progress: Progress | None = None
    ) -> None:
        super().__init__(settings)
        self._channel = Address.parse(settings.connect)
        self.endpoint = endpoint = catalog.source(
            settings.from_,
            settings.files,
            insecure=settings.insecure,
            queue=settings.queue,
            stdout_is_taken=as_json,
        )
        self.faults = endpoint.flow.faults
        self.code = settings.plan(progress)
        self._terms = propose(
            self.code,
            endpoint.carries,
            endpoint.name,
            settings.window,
            settings.attempts,
            settings.lockstep,
        )
        self._patience = settings.give_up or (DEFAULT_GIVE_UP if endpoint.finite else math.inf)
        self._answer = Accept("")
        self._down: str | None = None
        """Why the link is down, from when that is logged until it is up again."""
        self._began: float | None = None
        self._ended: float | None = None

    async def work(self, ready: Callable[[], None]) -> None:
        async with self.endpoint.opened():
            if self.endpoint.address:
                log.info("listening", address=self.endpoint.address, endpoint=self.endpoint.name)
            ready()
            await self._persist()

    async def _persist(self) -> None:
        """Session after session, until the work is done or the link has been down too long."""
        deadline, pause = trio.current_time() + self._patience, FIRST_PAUSE
        while not self.endpoint.finished.is_set():
            before = self.ledger.totals()[0].blocks
            try:
                with trio.move_on_at(deadline) as waiting:
                    await self._session(waiting)
            except LinkLostError as error:
                if self.endpoint.finished.is_set():
                    return
                if not self.endpoint.resumable:
                    raise LinkError(f"the stream was cut: {error}") from None
                if self._down is None:
                    log.warning("link_down", cause=str(error), action="trying again")
                self._down = str(error)
            # A link that only ever gets as far as the handshake counts as down for work that waits.
            was_up = waiting.deadline == math.inf
            if self.ledger.totals()[0].blocks > before or (was_up and not self.endpoint.finite):
                deadline, pause = trio.current_time() + self._patience, FIRST_PAUSE
            if self.endpoint.finished.is_set():
                return
            await trio.sleep_until(min(deadline, trio.current_time() + pause))
            pause = min(2 * pause, LONGEST_PAUSE)
            if trio.current_time() >= deadline:
                cause = self._down or "the handshake got no answer"
                raise LinkError(f"gave up after {self._patience:g} s (--give-up): {cause}")

    async def _session(self, waiting: trio.CancelScope) -> None:
        stream = await network.dial(self._channel, "the channel", self.hop.timeout)
        async with open_wire(stream, self.hop, dialing=True) as wire:
            self._answer = answer = await offer(wire, self._terms)
            waiting.deadline, self._down = math.inf, None
            self._began = self._began or time.monotonic()
            log.info(
                "link_up",
                address=str(self._channel),
                bits=self.code.bits,
                adversary=answer.adversary,
                seed=answer.seed,
            )
            if wire.peer != "channel":
                log.warning("no_channel", cause="this is the receiver itself, so no 1 will fall")
            end = End(wire, self.code, self._terms, answer, opener=True)

            async def miss_peer() -> None:
                await end.wait_ended()
                if not self.endpoint.finite:
                    raise LinkLostError("the receiver closed the link")

            with self.ledger.counting(end.sent, end.received):
                async with open_tasks() as tasks:
                    tasks.start_soon(miss_peer)
                    await run_endpoint(self.endpoint, end)
            if self.endpoint.finished.is_set():
                self._ended = time.monotonic()

    def stopped_early(self) -> None:
        if self.endpoint.finite and not self.endpoint.finished.is_set():
            self.faults.append("stopped before the receiver had confirmed everything")

    def status(self) -> Status:
        code, flow = self.code, self.endpoint.flow
        status = super().status()
        status["reverse"]["payload_bytes"] = flow.received_bytes
        seconds = (self._ended or time.monotonic()) - self._began if self._began else 0.0
        uses = status["channel_uses"]
        return status | {
            "payload_bytes": flow.sent_bytes,
            "queue_drops": flow.queue_drops,
            "seconds": round(seconds, 4),
            "strategy": code.strategy,
            "n": code.n,
            "t": code.t,
            "bits": code.bits,
            "options": code.options,
            "adversary": self._answer.adversary,
            "seed": self._answer.seed,
            "guaranteed_rate": None if code.t is None else code.bits / code.n,
            "achieved_rate": status["blocks"] * code.bits / uses if uses else None,
            "theorem_rate": None if code.t is None else lower_bound(code.t / code.n),
            "goodput": 8 * flow.sent_bytes / seconds if seconds else None,
            **self.endpoint.report(),
        }
