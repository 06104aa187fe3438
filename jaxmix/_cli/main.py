"""The entry point: read, fit, report, and turn every failure into a line and an exit status."""

import argparse
import contextlib
import dataclasses
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from jaxmix._cli.parser import COLUMN_KINDS, parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = parse(argv)
    from jaxmix._cli.output import tell

    try:
        status = _run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # whatever read the output has gone, so the last flush must not fail
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, ImportError) as error:
        tell("error", str(error))
    except MemoryError:
        tell("error", "there is not enough memory; use fewer rows or components")
    except Exception as error:
        tell("error", f"unexpected {type(error).__name__}: {error}")
    return 1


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


def _run(args: argparse.Namespace) -> int:
    from jaxmix._cli import output, reader

    output.check_targets(args.file, args.out, args.plot)
    fields = dataclasses.fields(reader.Options)
    options = reader.Options(**{field.name: getattr(args, field.name) for field in fields})
    table = reader.read_table(args.file, _kinds(args), options)
    for note in table.notes:
        output.tell("note", note)
    unset = "jax" not in sys.modules and "JAX_COMPILATION_CACHE_DIR" not in os.environ
    if unset and (folder := private_cache()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

    from jaxmix._cli import commands

    return commands.run(args, table)


def _kinds(args: argparse.Namespace) -> dict[str, str]:
    """The columns to read, and the kind of each."""
    from jaxmix._cli.layout import ONLY_COLUMN

    kinds: dict[str, str] = {}
    for option, kind in COLUMN_KINDS.items():
        given = getattr(args, option)
        for name in given if isinstance(given, list) else [given]:
            if isinstance(name, str) and kinds.setdefault(name, kind) != kind:
                args.refuse(f"the column {name!r} is given two different roles")
    if (args.column, args.lower, args.features) == (None, None, None):
        if kinds:
            args.refuse("name the column of values with --column")
        args.column, kinds = ONLY_COLUMN, {ONLY_COLUMN: "number"}
    return kinds
