"""Coverage-guided fuzzing of the targets that the property tests use. See scripts/fuzz."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["zlink"]):
    from tests.support import hostile, sessions
    from zlink.protocol import frames


def main():
    """Fuzz the target that the first argument names. The other arguments are libFuzzer's."""
    target = {target.__name__: target for target in hostile.TARGETS}[sys.argv.pop(1)]
    # Random bytes are seldom a frame, so the search starts from some that are.
    loop = sessions.Loop(hostile.CODES[0])
    loop.carry(b"seed")
    seeds = [loop.terms, frames.Hello(1, "sender", 1.0, []), *(frame for _, frame in loop.frames)]
    with tempfile.TemporaryDirectory() as corpus:
        for number, frame in enumerate(seeds[:20]):
            Path(corpus, str(number)).write_bytes(frames.pack(frame))
        atheris.Setup([*sys.argv, corpus], target)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
