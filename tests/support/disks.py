"""Disks that fail: by an error put into a process, and for real on a loop device."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

_INJECTOR = """
import errno, fnmatch, os, signal
real, calls = getattr(os, {call!r}), []
def failing(descriptor):
    path = os.readlink(f"/proc/self/fd/{{descriptor}}")
    real(descriptor)
    if fnmatch.fnmatch(os.path.basename(path), {name!r}):
        calls.append(path)
        if len(calls) == {nth}:
            if {kill}:
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError(errno.EIO, "")
setattr(os, {call!r}, failing)
"""

_BAD_READER = """
import errno, hashlib, itertools
real, calls = hashlib.file_digest, itertools.count()
def failing(file, digest):
    if next(calls) < {times}:
        raise OSError(errno.EIO, "")
    return real(file, digest)
hashlib.file_digest = failing
"""


def failing(rig, call, name, nth=1, kill=False):
    """An environment in which the `nth` `os.call` on a file like `name` fails, and no other."""
    return _starting_with(rig, _INJECTOR.format(call=call, name=name, nth=nth, kill=kill))


def unreadable(rig, times):
    """An environment in which reading a file to hash it fails at first, so many `times`."""
    return _starting_with(rig, _BAD_READER.format(times=times))


def _starting_with(rig, source):
    injector = rig.file("injector/sitecustomize.py", source.encode())
    return os.environ | {"PYTHONPATH": str(injector.parent), "PYTHONDONTWRITEBYTECODE": "1"}


def _run(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


class ThinDisk:
    """ext4 in a sparse image. While the image cannot grow, writes succeed and syncs fail."""

    def __init__(self, folder):
        self.path, self.backing = folder / "disk", folder / "backing"
        self.image = self.backing / "image"

    def mount(self):
        _run("mount", "-o", "loop", self.image, self.path)

    def remount(self):
        _run("umount", self.path)
        self.mount()

    @contextmanager
    def full(self):
        _run("sync", "--file-system", self.path)
        room = os.statvfs(self.backing)
        (self.backing / "filler").write_bytes(bytes(room.f_bavail * room.f_frsize))
        yield
        (self.backing / "filler").unlink()


@contextmanager
def thin_disk(folder):
    if os.geteuid() or not os.path.exists("/dev/loop-control") or not shutil.which("mkfs.ext4"):
        pytest.skip("a failing disk needs root, loop devices and mkfs.ext4")
    disk = ThinDisk(folder)
    disk.path.mkdir()
    disk.backing.mkdir()
    with ExitStack() as stack:
        try:
            _run("mount", "-t", "tmpfs", "-o", "size=24m", "none", disk.backing)
            stack.callback(_run, "umount", "--lazy", disk.backing)
            # Its own tables and its journal get their room now, so that only data fails.
            disk.image.write_bytes(b"\1" * (16 << 20))
            eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
            _run("mkfs.ext4", "-q", "-b4096", "-E", eager, disk.image)
            _allocate_all_but_the_free_blocks(disk.image)
            disk.mount()
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make a loop device here: {error.stderr.decode().strip()}")
        stack.callback(_run, "umount", "--lazy", disk.path)
        yield disk


def _allocate_all_but_the_free_blocks(image):
    content = image.read_bytes()
    with image.open("wb") as file:
        file.truncate(len(content))
        for start in range(0, len(content), 4096):
            if (block := content[start : start + 4096]) != b"\1" * 4096:
                os.pwrite(file.fileno(), block, start)
