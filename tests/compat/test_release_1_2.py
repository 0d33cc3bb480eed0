"""What release 1.2 added to the wire still holds.

The file in v1.2/ was recorded once. If this fails, mend the product and not the file.
"""

from pathlib import Path

from tests.support.sessions import heard

HERE = Path(__file__).with_name("v1.2")


def test_a_recorded_ping_overtakes_recorded_hurried_blocks():
    got = heard((HERE / "hurried.frames").read_bytes())
    assert list(got) == [b"hello", b"hello", b"ping", bytes(range(250)) * 4]
