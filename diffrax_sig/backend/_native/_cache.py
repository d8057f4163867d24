"""Object code on disk, so that a second process need not compile it again.

That code is run, so the folder must be the user's own and closed to others. A cache that
cannot be used is passed over.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

_MOST_FILES = 1024
_SUFFIX = ".kernel"


def _folder() -> Path | None:
    chosen = os.environ.get("DIFFRAX_SIG_CACHE_DIR")
    if chosen == "":
        return None
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(chosen or home, "diffrax_sig")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            return None
    return folder


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """`name` must change with the program, the processor and the compiler."""
    folder = None
    with contextlib.suppress(OSError, RuntimeError):
        if folder := _folder():
            stored = (file := folder / (name + _SUFFIX)).read_bytes()
            if stored[:32] == _checksum(name, stored[32:]):
                with contextlib.suppress(OSError):
                    os.utime(file)
                return stored[32:]
    code = make()
    if folder:
        with contextlib.suppress(OSError):
            _write(folder, name, code)
    return code


def _write(folder: Path, name: str, code: bytes) -> None:
    # Another process sees the whole file or none of it.
    with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
        file.write(_checksum(name, code) + code)
    os.replace(file.name, folder / (name + _SUFFIX))
    files = list(folder.glob("*" + _SUFFIX))
    if len(files) > _MOST_FILES:
        files.sort(key=lambda x: x.stat().st_mtime)
        for unused in files[: _MOST_FILES // 4]:
            unused.unlink(missing_ok=True)
