"""The folder in which the command keeps its compiled programs."""

import contextlib
import importlib
import os
import sys
import time
import zlib
from pathlib import Path

_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how an entry starts if JAX had that compressor, and not zlib
_TICK = 2.0  # seconds; the coarsest file systems round times to this


def use_cache() -> None:
    """Point JAX at the private folder, unless it is loaded or the user has named another."""
    unset = "jax" not in sys.modules and "JAX_COMPILATION_CACHE_DIR" not in os.environ
    if unset and (folder := private_cache()):
        remove_damaged(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def private_cache() -> Path | None:
    """This user's folder of compiled programs, unless someone else could put code in it."""
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    base = os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, "~/.cache")
    folder = Path(os.path.expanduser(base), "jaxmix")
    if not folder.is_absolute():
        return None
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if sys.platform != "win32" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
            return None
        folder.chmod(0o700)
        return folder
    return None


def remove_damaged(folder: Path) -> None:
    """Delete entries that a kill or a full disk has cut short, since JAX never replaces one.

    Only those written since the last look are read.
    """
    stamp, now = folder / "checked", time.time()
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime - _TICK if stamp.exists() else 0.0
        for entry in folder.glob("*-cache"):
            with contextlib.suppress(FileNotFoundError):  # another run may be doing the same
                if entry.stat().st_mtime >= since and not _is_whole(entry.read_bytes()):
                    entry.unlink()
        stamp.touch()
        os.utime(stamp, (now, now))


def _is_whole(content: bytes) -> bool:
    zstandard = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        codec = importlib.import_module(zstandard) if content.startswith(_ZSTANDARD) else zlib
        return bool(codec.decompress(content))
    except Exception:  # each compressor has errors of its own
        return False
