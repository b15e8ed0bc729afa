"""The solver's compiled programs on disk. Whatever goes wrong here costs only time.

A file of compiled code is run when it is loaded. So the folder must be one that only its user can
write, and a file's name covers all that its code depends on, since a cluster's nodes share a home.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax
from jax.experimental import serialize_executable

from hedepso_jax.core import files

Code = tuple[bytes, Any, Any]  # a program, with the structures of its inputs and outputs

VARIABLE = "HEDEPSO_CACHE_DIR"
LARGEST_BYTES = 200_000_000

_SUFFIX = ".program"
_ABANDONED_SECONDS = 3600  # after which a partial file has no writer any more
_PACKAGE = Path(__file__).parents[2]
_IMPORTED_AT = time.time()


def cache_folder() -> Path | None:
    """The user's cache folder for this package, or None if it is turned off or there is no home."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.strip().lower() in ("", "off"):
        return None
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "hedepso-jax"
        return Path(chosen or usual).expanduser()
    except RuntimeError:
        return None


@functools.cache
def source_digest() -> str:
    """A digest of the package's source, whatever its version number."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _processor() -> str:
    """The CPU's model and features."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).partition("\n\n")[0].splitlines()
        names = ("model name", "flags", "Features", "CPU part")
        if found := [line for line in first if line.startswith(names)]:
            return " ".join(found)
    return f"{platform.machine()} {platform.node()}"  # features unknown: trust this machine alone


@functools.cache
def _software() -> str | None:
    """None if the source has changed since it was imported, as after an upgrade in a notebook."""
    digest, sources = source_digest(), list(_PACKAGE.rglob("*.py"))
    if not sources or any(path.stat().st_ctime > _IMPORTED_AT for path in sources):
        return None
    versions = (jax.__version__, jaxlib.__version__, optax.__version__, sys.version)
    return f"{digest} {versions} {os.environ.get('XLA_FLAGS')} {_processor()}"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a profile private by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def private_folder(name: str) -> Path | None:
    """Make a folder in the cache that no one else can read or write, or return None."""
    if (root := cache_folder()) is None:
        return None
    folder = root / name
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Whoever can write to the root could swap the folder, unless it is sticky, as /tmp is.
        if not (_is_private(root.stat()) or root.stat().st_mode & stat.S_ISVTX):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder.lstat()):
            return None
        folder.chmod(0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _path(key: str) -> Path | None:
    if (software := _software()) is None or (folder := private_folder("solver")) is None:
        return None
    return folder / (hashlib.sha256(f"{software} {key}".encode()).hexdigest()[:40] + _SUFFIX)


def _seal(path: Path, body: bytes) -> bytes:
    """It covers the name too, so that one program is never taken for another."""
    return hashlib.sha256(path.name.encode() + body).digest()


def sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    """All on one device. JAX 0.12 prefers a function to the class, and JAX 0.7 lacks it."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


@functools.cache
def _link_lapack(device: jax.Device) -> None:
    """JAX links LAPACK when it first lowers a call of it. Until then, such a call would crash."""
    here = sharding_on(device)
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32", sharding=here))


def is_usable() -> bool:
    """Whether programs can be stored."""
    return _path("") is not None


def read(key: str) -> tuple[Code, Any] | None:
    """The code and the note that were stored under `key`, if they are there and whole."""
    with contextlib.suppress(Exception):
        path = _path(key)
        if path is None:
            return None
        with path.open("rb") as file:
            seal, body, status = file.read(32), file.read(), os.fstat(file.fileno())
        if _is_private(status) and seal == _seal(path, body):
            with contextlib.suppress(OSError):
                os.utime(path)  # the least recently used go first
            return pickle.loads(body)
    return None


def load(code: Code, device: jax.Device) -> jax.stages.Compiled | None:
    """The program of some code that was read, unless this process cannot load it."""
    with contextlib.suppress(Exception):
        if b"lapack_" in code[0]:
            _link_lapack(device)
        return serialize_executable.deserialize_and_load(
            *code, backend=device.platform, execution_devices=[device]
        )
    return None


def store(key: str, program: jax.stages.Compiled, note: object) -> None:
    """Keep a program, and make room for it."""
    with contextlib.suppress(Exception):
        path = _path(key)
        if path is not None:
            body = pickle.dumps((serialize_executable.serialize(program), note))
            files.write_atomically(
                path, lambda file: file.write(_seal(path, body) + body), is_precious=False
            )
            path.chmod(0o600)
            _evict(path.parent)


def _evict(folder: Path) -> None:
    """Another process may be deleting the same files."""
    found = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                found.append((status.st_mtime, status.st_size, entry.path))
            elif (
                entry.name.endswith(".partial")
                and status.st_mtime < time.time() - _ABANDONED_SECONDS
            ):
                os.unlink(entry.path)
    kept = 0
    for _, size, path in sorted(found, reverse=True):
        kept += size
        if kept > LARGEST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
