"""The receiver's folder. Calls may raise `OSError`, and those that move data belong in a thread.

A file grows under a hidden name, beside a note that says what it will be. Both are named after
the final name alone, so one lock keeps two senders of that name apart.
"""

import errno
import fcntl
import hashlib
import os
import shutil
import stat
from pathlib import Path

import msgspec

from zlink.protocol.transfer import Offer
from zlink.text import decode

FORMAT_VERSION = 1

_NO_TRAPS = os.O_NOFOLLOW | os.O_NONBLOCK  # A link must not lead out, nor a pipe make us wait.


class _Note(msgspec.Struct):
    version: int
    name: str = ""
    """For a reader. The hash in the partial's own name is what binds it."""
    size: int = -1
    sha256: str = ""


def holds(folder: Path, offer: Offer) -> bool:
    """Whether the very file on offer is in `folder` already, and safely on its disk."""
    try:
        with open(os.open(folder / os.fsdecode(offer.name), _NO_TRAPS), "rb") as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or status.st_size != offer.size:
                return False
            if hashlib.file_digest(file, "sha256").digest() != offer.sha256:
                return False
            os.fsync(file.fileno())
    except OSError:
        return False
    _sync(folder)
    return True


class Partial:
    """A file on its way in. Raises `BlockingIOError` while another sender has the name."""

    def __init__(self, folder: Path, offer: Offer) -> None:
        self.final = folder / os.fsdecode(offer.name)
        self._offer = offer
        stem = f".zlink-{hashlib.sha256(offer.name).hexdigest()[:32]}"
        self._path, self._note = folder / f"{stem}.part", folder / f"{stem}.json"
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | _NO_TRAPS, 0o666)
        self._file = open(descriptor, "r+b", buffering=0)  # noqa: SIM115 (`close` does that)
        self._gone = False
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Whoever had the lock may have given the file its final name since we opened it.
            if not self._path.exists() or self._path.lstat().st_ino != os.fstat(descriptor).st_ino:
                raise BlockingIOError
            # A kill in the middle of `finish` leaves this as a second name of a delivered file.
            if os.fstat(descriptor).st_nlink > 1:
                self.discard()
                raise BlockingIOError
        except OSError:
            self._file.close()
            raise

    def resume(self) -> int:
        """How much of this very file is safely here. What is left of another is thrown out."""
        offer = self._offer
        name = offer.name.decode(errors="replace")
        wanted = _Note(FORMAT_VERSION, name, offer.size, offer.sha256.hex())
        stored = self._file.seek(0, os.SEEK_END)
        if self._read_note() != wanted or stored > offer.size:
            stored = self._file.seek(self._file.truncate(0))
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _NO_TRAPS
            with open(os.open(self._note, flags, 0o666), "wb") as note:
                note.write(msgspec.json.encode(wanted) + b"\n")
        elif stored:
            os.fsync(self._file.fileno())
        if offer.size - stored > shutil.disk_usage(self._path.parent).free:
            raise OSError(errno.ENOSPC, "")
        return stored

    def append(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self.discard()  # Or this one file would starve every other session.
            raise

    def finish(self, overwrite: bool) -> bool:
        """Check what is on the disk, and give it its name. If it is wrong, discard it."""
        self._file.seek(0)
        if hashlib.file_digest(self._file, "sha256").digest() != self._offer.sha256:
            self.discard()
            return False
        os.fsync(self._file.fileno())
        if not overwrite and _link(self._path, self.final):
            self.discard()
        else:
            self._note.unlink(missing_ok=True)
            os.replace(self._path, self.final)
            self._gone = True
        _sync(self.final.parent)
        return True

    def discard(self) -> None:
        if not self._gone:  # After that, the name may be the next sender's.
            self._gone = True
            self._note.unlink(missing_ok=True)
            self._path.unlink(missing_ok=True)

    def close(self) -> None:
        """Keep what is worth resuming, and let the next sender in."""
        with self._file:
            if not os.fstat(self._file.fileno()).st_size:
                self.discard()

    def _read_note(self) -> _Note | None:
        try:
            with open(os.open(self._note, _NO_TRAPS), "rb") as file:
                note = msgspec.json.decode(decode(file.read(8192), "note"), type=_Note)
        except (FileNotFoundError, ValueError, msgspec.DecodeError):
            return None
        if note.version > FORMAT_VERSION:
            raise OSError(f"a newer zlink left part of it in {self._path.name}; upgrade this one")
        return note


def _link(source: Path, target: Path) -> bool:
    """Give `source` a second name that must be free. False if this file system cannot."""
    try:
        os.link(source, target)
    except OSError:
        if os.path.lexists(target):
            raise FileExistsError from None
        return False
    return True


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
