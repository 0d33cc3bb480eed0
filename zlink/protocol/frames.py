"""What neighbours say to each other: msgpack maps, each behind its length."""

from typing import Annotated, Literal, TypeVar

import msgpack
import msgspec
from bitarray import bitarray
from msgspec import Meta, Struct

from zlink.codes.spec import CodeSpec, Name
from zlink.errors import ProtocolError
from zlink.options import Count, Seconds
from zlink.text import printable

T = TypeVar("T")

WIRE_VERSION = 1
MAX_FRAME = 1 << 20
MAX_WINDOW = 8192
MAX_WINDOW_BITS = 1 << 26
"""The most payload in flight in one direction, which bounds what a session holds in memory."""
MAX_ATTEMPTS = 1000
MAX_TEXT = 1000

Role = Literal["sender", "channel", "receiver"]
Cargo = Literal["files", "stream", "datagram", "ip", "ethernet"]
Window = Annotated[int, Meta(ge=1, le=MAX_WINDOW)]
Attempts = Annotated[int, Meta(ge=1, le=MAX_ATTEMPTS)]
Timeout = Annotated[Seconds, Meta(ge=0.2, le=86400)]
Delay = Annotated[Seconds, Meta(ge=0, le=60)]
Rate = Annotated[float, Meta(ge=1)]
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Token = Annotated[bytes, Meta(min_length=32, max_length=32)]
Digest = Annotated[bytes, Meta(min_length=16, max_length=16)]
Features = Annotated[list[Name], Meta(max_length=64)]
"""Names of what later releases add. This one offers none, and the proxy passes on any."""

# The items of a traffic frame. Each begins with its block and its attempt.
BurstItem = tuple[Count, Count, Count, bytes]
"""Then the number of bits, and the bits."""
EchoItem = tuple[Count, Count, Count, bytes, bool]
"""Likewise, and whether the receiving end aborts the attempt."""
VerdictItem = tuple[Count, Count, Digest | None]
"""Then the digest of the echo to commit the attempt, or None to drop it."""
AckItem = tuple[Count, Count, bool]
"""Then whether the commit's digest was right."""


class _Frame(Struct, tag_field="type", omit_defaults=True):
    pass


class Hello(_Frame, tag="hello"):
    version: int
    role: Role
    timeout: Timeout
    """How many seconds of silence this side will bear."""
    features: Features
    nonce: Token | None = None
    delay: Delay = Seconds(0)
    """With the rate: how a proxy holds frames on purpose, so that it is not taken for stalled."""
    rate: Rate | None = None


class Proof(_Frame, tag="proof"):
    mac: Token


class Open(_Frame, tag="open"):
    """The terms of a session, which the sender sets for both directions."""

    code: CodeSpec
    window: Window
    attempts: Attempts
    lockstep: bool
    carries: Name
    endpoint: Name
    features: Features = []


class Accept(_Frame, tag="accept"):
    endpoint: Name
    adversary: Text | None = None
    """Added by the proxy, like the seed, so that the sender's report can name them."""
    seed: int | None = None
    features: Features = []


class Traffic(_Frame, tag="traffic"):
    """Verdicts and bursts of this frame's direction, and the answers to those of the other."""

    verdicts: list[VerdictItem] = []
    bursts: list[BurstItem] = []
    echoes: list[EchoItem] = []
    acks: list[AckItem] = []

    @property
    def questions(self) -> int:
        return len(self.bursts) + sum(digest is not None for _, _, digest in self.verdicts)

    @property
    def answers(self) -> int:
        return len(self.echoes) + len(self.acks)


class Heartbeat(_Frame, tag="heartbeat"):
    pass


class Bye(_Frame, tag="bye"):
    pass


class Failure(_Frame, tag="failure"):
    origin: Role
    reason: Name
    text: Text


Frame = Hello | Proof | Open | Accept | Traffic | Heartbeat | Bye | Failure


class _AnyFrame(Struct, array_like=True):
    """msgspec keeps its analysis of a struct, but redoes that of a bare union every time."""

    frame: Frame


def name_of(frame: Struct | type[Struct]) -> str:
    return str(frame.__struct_config__.tag)


def pack(value: Struct) -> bytes:
    packed: bytes = msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,)))
    return packed


def unpack(data: bytes, shape: type[T], what: str) -> T:
    """`data` as a value of that shape. Whatever is wrong with it, only `ProtocolError` comes."""
    return _shaped(_unpacked(data, what), shape, what)


def _unpacked(data: bytes, what: str) -> object:
    try:
        return msgpack.unpackb(data)
    except Exception as error:  # The errors of msgpack share no base class.
        raise ProtocolError(f"{what} is not msgpack ({type(error).__name__})") from None


def _shaped(value: object, shape: type[T], what: str) -> T:
    try:
        return msgspec.convert(value, shape, builtin_types=(bytes,))
    except (msgspec.ValidationError, TypeError) as error:
        raise ProtocolError(f"{what} is malformed: {printable(str(error)[:200])}") from None


def encode(frame: Frame) -> bytes:
    body = pack(frame)
    return len(body).to_bytes(4) + body


class Deframer:
    """Takes bytes as they come, and gives whole frames."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def midway(self) -> bool:
        """Whether a frame has begun and not ended."""
        return bool(self._buffer)

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def next_frame(self) -> Frame | None:
        """The next frame, or None if more bytes must come first."""
        if len(self._buffer) < 4:
            return None
        length = int.from_bytes(self._buffer[:4])
        if length > MAX_FRAME:
            raise ProtocolError(
                f"a frame of {length} bytes is past the limit of {MAX_FRAME}; is the peer zlink?"
            )
        if len(self._buffer) < 4 + length:
            return None
        value = _unpacked(bytes(self._buffer[4 : 4 + length]), "a frame")
        del self._buffer[: 4 + length]
        # Only `type` and `version` are sure to be in the hello of every version.
        if isinstance(value, dict) and value.get("type") == "hello":
            version = value.get("version")
            if isinstance(version, int) and version != WIRE_VERSION:
                raise ProtocolError(
                    f"unknown wire version {version}: this zlink speaks version {WIRE_VERSION}"
                )
        return _shaped([value], _AnyFrame, "a frame").frame


def bits_of(length: int, data: bytes) -> bitarray:
    """The bits of a burst or an echo."""
    if not length or len(data) != (length + 7) // 8:
        raise ProtocolError(f"a burst of {length} bits came in {len(data)} bytes")
    bits = bitarray(data, "big")
    del bits[length:]
    return bits
