"""When the next block starts, from which stream of the outbox, and at what size."""

from collections import deque
from typing import NamedTuple

from zlink.codes.base import Code
from zlink.protocol.blocks.sending import BlockSender
from zlink.protocol.frames import Open
from zlink.protocol.pacing import Pacer
from zlink.protocol.payload.outbox import Outbox, Track
from zlink.protocol.terms import hurried_size, sizes_of

_NEW_BITS_PER_FRAME = 48 << 10
_NEW_BLOCKS_PER_FRAME = 256
_LEAST_BLOCKS_PER_FRAME = 8
_SHORT_FLUSHES = 4
"""How many short blocks of payload may leave in one round trip. Of padded full ones, it is one.

So a lone byte leaves at once, and a crowd shares.
"""


class _Cut(NamedTuple):
    """Where a block ends in the stream that it was cut from."""

    block: int
    track: Track
    end: int


class Cutter:
    def __init__(
        self, code: Code, terms: Open, outbox: Outbox, outbound: BlockSender, pacer: Pacer
    ) -> None:
        batch = max(_LEAST_BLOCKS_PER_FRAME, _NEW_BITS_PER_FRAME // code.bits)
        self.batch = min(_NEW_BLOCKS_PER_FRAME, batch)
        """The most blocks of the first stream that start in one frame."""
        self._outbox = outbox
        self._outbound = outbound
        self._pacer = pacer
        self._bits = code.bits
        self._hurried = hurried_size(code, terms)
        self._shared = [size for size in sizes_of(code, terms) if size != self._hurried]
        """The sizes that either stream may take, rising. Their first bit says which did."""
        self._cuts: deque[_Cut] = deque()
        self._flushes = deque([-1] * (_SHORT_FLUSHES if self._shared else 1))
        """The latest blocks of payload that left before they were full."""
        self._hurried_to = 0
        """The place in the first stream up to which no block is to be a full one."""

    def hurry(self) -> None:
        """Cut what was written so far into hurried blocks, unless the channel is slow.

        They take about half the round trips of full ones, and more channel uses for each bit.
        """
        if self._pacer.is_roomy:
            self._hurried_to = self._outbox.ordered.written

    def start_blocks(self, hold: bool) -> None:
        """Those of one frame. `hold` keeps back a block that would be padded."""
        outbound, ordered, express = self._outbound, self._outbox.ordered, self._outbox.express
        # The express goes first: what follows in the other stream may have to arrive after it.
        while express.backlog and outbound.has_room:
            self._start(express, self._size_for(express.backlog) or self._shared[-1])
        if not ordered.backlog:
            return
        queued = sum(burst[2] for burst in outbound.bursts)
        for _ in range(self.batch):
            if not (ordered.backlog and outbound.has_room and self._pacer.admits(queued)):
                return
            size = self._size_for(ordered.backlog) or self._long_size(ordered)
            if ordered.backlog < (size or self._bits):
                if hold or outbound.is_unheard(self._flushes[0]):
                    return
                if ordered.has_payload:  # Or a lane's first byte would wait behind its opening.
                    self._flushes.popleft()
                    self._flushes.append(outbound.started)
            self._start(ordered, size)
            queued += self._bits

    def settle(self) -> None:
        """Tell the outbox of the blocks that the peer has acknowledged."""
        while self._cuts and self._cuts[0].block < self._outbound.settled:
            self._outbox.on_delivered(*self._cuts.popleft()[1:])

    def _size_for(self, backlog: int) -> int | None:
        """The shortest block that holds that much, after the bit that names its stream."""
        return next((size for size in self._shared if size > backlog), None)

    def _long_size(self, ordered: Track) -> int | None:
        """The hurried size, if it was asked for or holds all the backlog. None is a full block."""
        fits = ordered.backlog <= (self._hurried or 0)
        return self._hurried if fits or ordered.taken < self._hurried_to else None

    def _start(self, track: Track, size: int | None) -> None:
        if size is None or size == self._hurried:
            message = track.take(size)
        else:
            message = (track is self._outbox.express) << size - 1 | track.take(size - 1)
        self._cuts.append(_Cut(self._outbound.started, track, track.taken))
        self._outbound.start(message, size)
