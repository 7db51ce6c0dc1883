"""Bytes kept on disk under a digest. Any failure is a miss, and costs only a compilation.

Entries hold machine code, so only this user may be able to write them. Each starts with a checksum
of its key and its content, and takes its name only when it is complete.
"""

import hashlib
import os
import re
import stat
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

MOST_BYTES = 2**27  # about two thousand kernels of small models
_BLOCK = 4096  # Disks give a file whole blocks.
_SUFFIX = ".jaxlm"
_OURS = re.compile(rf"[0-9a-f]{{64}}(\.\w+)?{re.escape(_SUFFIX)}")  # The folder may have others.
_CHECKSUM_BYTES = 32
# Listing a full folder takes as long as a short compilation. So it is pruned at a process's first
# write, and again whenever the process has written this part of the limit.
_SPARE = 1 / 16
_room: dict[Path, float] = {}


def folder() -> Path | None:
    """Where entries go, if anywhere."""
    name = os.environ.get("JAXLM_CACHE_DIR") or platformdirs.user_cache_dir("jaxlm", False)
    if name.lower() == "off":
        return None
    path = Path(os.path.expanduser(name))
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except OSError:
        return None
    _warn_of_shared(path)
    return None


def read(key: str) -> bytes | None:
    if (path := folder()) is None:
        return None
    entry = path / f"{key}{_SUFFIX}"
    try:
        with entry.open("rb") as file:
            # The folder may once have been open to others, or be swapped through its parent.
            stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    if stored[:_CHECKSUM_BYTES] != _checksum(key, content):
        return None
    with suppress(OSError):
        os.utime(entry)  # The time of a file is that of its last use.
    return content


def write(key: str, content: bytes) -> None:
    if (path := folder()) is None:
        return
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, f"{key}.", path)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, path / f"{key}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _room[path] = _room.get(path, 0) - _on_disk(_CHECKSUM_BYTES + len(content))
        if _room[path] < 0:
            _room[path] = _SPARE * MOST_BYTES
            _prune(path, MOST_BYTES - _room[path])


def kept(key: str | None, make: Callable[[], bytes]) -> bytes:
    if key is None:
        return make()
    if (content := read(key)) is None:
        write(key, content := make())
    return content


def _prune(path: Path, most: float) -> None:
    """Drop what was used longest ago. The draft of a writer that was killed ages like the rest."""
    entries = []
    for name in filter(_OURS.fullmatch, os.listdir(path)):
        with suppress(OSError):  # Another process may be pruning too.
            entries.append((os.stat(os.path.join(path, name)), name))
    for status, name in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (most := most - _on_disk(status.st_size)) < 0:
            with suppress(OSError):
                (path / name).unlink()


def _on_disk(size: int) -> int:
    return max(1, -(-size // _BLOCK)) * _BLOCK


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps rights in access lists, which aren't read here.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_of_shared(path: Path) -> None:
    warnings.warn(
        f"jaxlm keeps no kernels in {path}, since other users can write there and a kernel is "
        "machine code. Set JAXLM_CACHE_DIR to a folder that you own and have run `chmod go-w` on, "
        "or to off.",
        stacklevel=1,
    )
