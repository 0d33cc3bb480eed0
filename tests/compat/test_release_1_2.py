"""What release 1.2 added to the wire still holds.

The file in v1.2/ was recorded once. If this fails, mend the product and not the file.
"""

from pathlib import Path

from msgspec.structs import replace

from zlink.protocol import frames
from zlink.protocol.session import Session
from zlink.protocol.terms import code_of, granted

RECORDED = Path(__file__).with_name("v1.2") / "hurried.frames"


def test_a_recorded_ping_overtakes_recorded_hurried_blocks():
    deframer = frames.Deframer()
    deframer.feed(RECORDED.read_bytes())
    _, terms, *traffic, _ = iter(deframer.next_frame, None)
    code = code_of(terms)
    assert granted(code, terms) == ["short-blocks", "hurried-blocks"]
    receiver, got = Session(code, terms, opener=False), []
    for frame in traffic:
        for lane in receiver.handle(replace(frame, echoes=[], acks=[]), 0):
            while lane.inbox:
                got.append(receiver.lanes.read(lane).data)
    assert got == [b"hello", b"hello", b"ping", bytes(range(250)) * 4]
