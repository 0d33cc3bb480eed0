"""Lanes: the numbered channels that share a session, each with its own credit in each direction.

A file, a TCP connection or a packet device is one lane. Only the sender opens them.
"""

from collections import deque

from zlink.errors import LinkError, ProtocolError
from zlink.protocol.records import OVERHEAD, Kind, Record, RecordWriter
from zlink.text import printable

MAX_LANES = 256
CREDIT = 2 << 20
"""The bytes of records that may be unread on a lane. It covers a second of a slow round trip."""

_PAID = (Kind.DATA, Kind.DATAGRAM, Kind.REPLY)
_LAST_NUMBER = 2**32 - 1


class Lane:
    def __init__(self, number: int, opening: bytes) -> None:
        self.number = number
        self.opening = opening
        """What the OPEN record said."""
        self.inbox: deque[Record] = deque()
        self.credit = CREDIT
        """What we may still send."""
        self.granted = CREDIT
        """What the peer may still send."""
        self.read = 0
        """What was read since the last grant."""
        self.sent_end = False
        self.got_end = False
        self.reset: str | None = None
        """Why the lane was cut, by either end. What came before that can still be read."""


class Lanes:
    def __init__(self, writer: RecordWriter, opener: bool, repeatable: bool) -> None:
        """With `repeatable`, padding follows from the records alone, and never from timing."""
        self.open: dict[int, Lane] = {}
        self.arrivals: deque[Lane] = deque()
        """Lanes that the peer opened, for whoever serves them to take."""
        self._writer = writer
        self._opener = opener
        self._repeatable = repeatable
        self._last = 0

    def start(self, opening: bytes) -> Lane:
        if len(self.open) >= MAX_LANES or self._last == _LAST_NUMBER:
            raise LinkError(f"a session carries at most {MAX_LANES} connections at once")
        self._last += 1
        lane = self.open[self._last] = Lane(self._last, opening)
        self._emit(Record(Kind.OPEN, lane.number, opening))
        return lane

    def send(self, lane: Lane, kind: Kind, data: bytes) -> None:
        """The lane must be open, and have the credit."""
        lane.credit -= OVERHEAD + len(data)
        self._emit(Record(kind, lane.number, data))

    def half_close(self, lane: Lane) -> None:
        if lane.number in self.open and not lane.sent_end:
            lane.sent_end = True
            self._emit(Record(Kind.HALF_CLOSE, lane.number))
            self._retire(lane)

    def reset(self, lane: Lane, why: str) -> None:
        if lane.number in self.open:
            lane.reset = why
            self._emit(Record(Kind.RESET, lane.number, printable(why)[:200].encode()))
            self._retire(lane)

    def read(self, lane: Lane) -> Record:
        """Take the oldest record from the inbox, and in time give its credit back."""
        record = lane.inbox.popleft()
        lane.read += OVERHEAD + len(record.data)
        if lane.read >= CREDIT // 8 and lane.number in self.open:
            self._emit(Record(Kind.CREDIT, lane.number, lane.read.to_bytes(4)))
            lane.granted += lane.read
            lane.read = 0
        return record

    def handle(self, record: Record) -> Lane | None:
        """Act on a record from the peer. Returns the lane that changed, if one did."""
        kind, number, data = record
        if kind is Kind.OPEN:
            return self._arrive(number, data)
        if not 0 < number <= self._last:
            raise ProtocolError(f"a record came for lane {number}, which was never opened")
        lane = self.open.get(number)
        if lane is None:
            return None  # It crossed with the end of its lane.
        if lane.got_end and kind not in (Kind.CREDIT, Kind.RESET):
            raise ProtocolError(f"a record came on lane {number} after its half-close")
        if kind in _PAID:
            lane.granted -= OVERHEAD + len(data)
            if lane.granted < 0:
                raise ProtocolError(f"lane {number} sent more than its credit")
            lane.inbox.append(record)
        elif kind is Kind.CREDIT:
            lane.credit += int.from_bytes(data)
            if len(data) != 4 or lane.credit > CREDIT:
                raise ProtocolError(f"lane {number} was given credit that it had not spent")
        elif kind is Kind.HALF_CLOSE:
            lane.got_end = True
        else:
            lane.reset = printable(data[:800].decode(errors="replace"))
        self._retire(lane)
        return lane

    def _arrive(self, number: int, opening: bytes) -> Lane:
        if self._opener or number != self._last + 1:
            raise ProtocolError(f"lane {number} was opened out of turn")
        if len(self.open) >= MAX_LANES:
            raise ProtocolError(f"more lanes were opened than the limit of {MAX_LANES}")
        self._last = number
        lane = self.open[number] = Lane(number, opening)
        if len(self.arrivals) < MAX_LANES:
            self.arrivals.append(lane)
        else:
            self.reset(lane, "the receiver is not taking up new connections")
        return lane

    def _retire(self, lane: Lane) -> None:
        if lane.reset is not None or (lane.sent_end and lane.got_end):
            del self.open[lane.number]

    def _emit(self, record: Record) -> None:
        self._writer.write(record)
        if self._repeatable and record.kind not in (Kind.OPEN, Kind.DATA):
            self._writer.pad()
