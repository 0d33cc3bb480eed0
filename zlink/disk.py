"""The user's own files: reading them as people save them, and saying why that failed."""

import io
import os
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from modulefinder import ModuleFinder
from pathlib import Path
from typing import Any

from zlink import text
from zlink.adversaries import catalog, trace
from zlink.adversaries.base import Adversary, Burst, Targets
from zlink.adversaries.channel import Channel, Model, draw_seed
from zlink.adversaries.replay import ReplayErrors
from zlink.adversaries.script import FunctionErrors
from zlink.codes.base import Code
from zlink.codes.choice import CodeChoice
from zlink.codes.request import Progress, Request
from zlink.codes.script import ScriptCode
from zlink.errors import UsageError, ZlinkError
from zlink.options import Seed, checked

MAX_TEXT_BYTES = 1 << 20
"""For configs, scenarios and scripts, and for one line of a trace."""
MAX_PATTERN_BYTES = 1 << 28

AdversaryLike = str | Adversary | Callable[[Burst], Targets]


def reason(error: OSError) -> str:
    """The system's words for `error`, without its number."""
    words = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    words = words or str(error)
    return words[:1].lower() + words[1:]


@contextmanager
def explained(action: str, kind: type[ZlinkError] = UsageError) -> Iterator[None]:
    """Raise an `OSError` inside as `kind`, in the words "cannot `action`: why"."""
    try:
        yield
    except OSError as error:
        raise kind(f"cannot {action}: {reason(error)}") from error


def read_bytes(path: str | Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    with explained(f"read {path}"), open(path, "rb") as file:
        too_long = os.fstat(file.fileno()).st_size > limit
        data = b"" if too_long else file.read(limit + 1)
    if too_long or len(data) > limit:
        raise UsageError(f"{path} is larger than the limit of {limit >> 20} MiB")
    return data


def read_lines(path: str | Path) -> Iterator[str]:
    """The lines of a text file of any size. Each but perhaps the last ends in a newline."""
    with explained(f"read {path}"), open(path, "rb") as file:
        encoding = text.encoding_of(file.peek(4)[:4])
        with io.TextIOWrapper(file, encoding, errors="replace") as reader:
            while line := reader.readline(MAX_TEXT_BYTES):
                if len(line) == MAX_TEXT_BYTES:
                    raise UsageError(f"{path} has a line longer than {MAX_TEXT_BYTES >> 20} MiB")
                yield line


@contextmanager
def located(path: str, section: str = "") -> Iterator[None]:
    """Put the file's name, and the section's, before any `UsageError` inside."""
    try:
        yield
    except UsageError as error:
        where = f"{path}, [{section}]" if section else path
        raise UsageError(f"{where}: {error}") from None


def read_toml(path: str, version: int) -> dict[str, Any]:
    """A TOML file's top level with its keys folded, and without `version`, which is checked."""
    source = text.decode(read_bytes(path), path)
    try:
        written = tomllib.loads(source + "\n")
    except tomllib.TOMLDecodeError as error:
        last = f"line {len(source.rstrip().splitlines())}"
        cause = str(error).replace("end of document", last)
        raise UsageError(f"{path} is not valid TOML: {cause}") from None
    except (RecursionError, ValueError):
        raise UsageError(f"{path} holds a value too long or too deeply nested to read") from None
    with located(path):
        top = text.fold_keys(written)
        found = top.pop("version", version)
        if str(found).strip() != str(version):
            raise UsageError(f"this zlink reads version {version}, not {found!r}; upgrade zlink")
    return top


def check_trace_target(path: str, inputs: Iterable[str | None]) -> None:
    """A trace may replace an earlier trace, but no other file, and nothing that this run reads."""
    if not os.path.isfile(path):
        return
    with explained(f"write the trace {path}"), open(path, "rb") as file:
        head = file.read(len(trace.OPENING))
    if head not in (b"", trace.OPENING) or any(i and os.path.samefile(path, i) for i in inputs):
        raise UsageError(f"the trace would overwrite {path}; give --trace another name")


def beside(config: str | Path, path: str) -> str:
    """`path` as written in the file `config`, where it is relative to that file."""
    return os.path.join(os.path.dirname(config), os.path.expanduser(path))


def adversary_beside(config: str | Path, spec: str) -> str:
    """Likewise for the file, if any, that an adversary's spec names."""
    parsed = catalog.parse(spec)
    return str(parsed._replace(file=parsed.file and beside(config, parsed.file)))


def load_code(choice: CodeChoice, progress: Progress | None = None) -> Code:
    """The code that was chosen, which may be one in a script of the user's own."""
    if choice.script is None:
        return choice.plan(progress)
    for key in ("bits", "delta", "p", "epsilon", "r"):
        if getattr(choice, key) is not None:
            raise UsageError(f"a script's code takes n, t and messages, and not {key}")
    request = Request(*choice.block(), choice.size(), choice.unchecked)
    return ScriptCode(request, choice.script, _read_script(choice.script))


def load_adversary(adversary: AdversaryLike) -> Adversary:
    """The adversary that a spec names, with its file read. A function stands for itself."""
    if isinstance(adversary, Adversary):
        return adversary
    if callable(adversary):
        return FunctionErrors(adversary)
    if not isinstance(adversary, str):
        raise UsageError(f"an adversary is a spec or a function, not {adversary!r}")
    spec = catalog.parse(adversary)
    if spec.file is None:
        return catalog.build(spec)
    if spec.name == "replay":
        return catalog.build(spec, read_lines(spec.file))
    return catalog.build(spec, adversary_file(spec))


def adversary_file(spec: catalog.Spec) -> bytes:
    assert spec.file
    return (
        _read_script(spec.file)
        if spec.name == "script"
        else read_bytes(spec.file, MAX_PATTERN_BYTES)
    )


def _read_script(path: str) -> bytes:
    """As under `python`, a script may import the modules beside it."""
    source = read_bytes(path)
    if (folder := os.path.dirname(os.path.abspath(path))) not in sys.path:
        sys.path.append(folder)
    return source


def modules_beside(path: str, source: bytes) -> list[bytes]:
    """The sources in its own folder that a script imports, directly or not."""
    finder = ModuleFinder([os.path.dirname(os.path.abspath(path))])
    with explained(f"read what {path} imports"), suppress(SyntaxError):  # That shows when it runs.
        finder.scan_code(compile(text.decode(source, path), path, "exec"), finder.add_module(""))
    files = (getattr(module, "__file__", None) for _, module in sorted(finder.modules.items()))
    return [read_bytes(file) for file in files if file]


def load_channel(adversary: AdversaryLike, seed: int | None, model: Model) -> Channel:
    """A channel with that adversary. A seed is drawn if there is none, and a replay has its own."""
    loaded = load_adversary(adversary)
    channel = Channel(loaded, draw_seed() if seed is None else checked("seed", Seed, seed), model)
    if not isinstance(loaded, ReplayErrors):
        return channel
    # Only an explicit option may leave the model, so a trace cannot bring its faults along.
    recorded = loaded.header.model
    if recorded != model:
        raise UsageError(
            f"{loaded.name} was recorded with --budget {recorded.budget} --flip-zeros "
            f"{recorded.flip_zeros} --corrupt-echo {recorded.corrupt_echo}; replay it with the same"
        )
    return replace(channel, seed=loaded.header.seed)


class TraceWriter:
    """Writes a trace so that a kill can cut no line but the last."""

    def __init__(self, path: str | Path, header: trace.Header) -> None:
        self._action = f"write the trace {path}"
        with explained(self._action):
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115 (`close` does that)
        self.write([header])

    def write(self, lines: list[trace.Line]) -> None:
        """Hand `lines` to the system. Raises `UsageError` if it will not take them."""
        data = memoryview(b"".join(map(trace.dump, lines)))
        with explained(self._action):
            while data:
                data = data[self._file.write(data) :]

    def close(self) -> None:
        self._file.close()
