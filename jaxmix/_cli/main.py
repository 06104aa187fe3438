"""The entry point: read, fit, report, and turn every failure into a line and an exit status."""

import argparse
import dataclasses
import io
import os
import sys
from collections.abc import Sequence

from jaxmix._cli.cache import use_cache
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


def _run(args: argparse.Namespace) -> int:
    from jaxmix._cli import output, reader

    output.check_targets(args.file, args.out, args.plot)
    fields = dataclasses.fields(reader.Options)
    options = reader.Options(**{field.name: getattr(args, field.name) for field in fields})
    table = reader.read_table(args.file, _kinds(args), options)
    for note in table.notes:
        output.tell("note", note)
    use_cache()

    from jaxmix._cli import commands

    return commands.run(args, table)


def _covariates(args: argparse.Namespace) -> list[str]:
    """The columns that the model reads as covariates, which are also left in `args`."""
    predictors = getattr(args, "predictors", [])
    args.covariates = [value for _, value in getattr(args, "set", []) if isinstance(value, str)]
    if len(dict(predictors)) < len(predictors):
        args.refuse("give each parameter's --predictors once, with commas between the columns")
    if predictors:
        from jaxmix._model.formulas import Request

        args.covariates += [
            s for name, given in predictors for s in Request.read(name, given).sources
        ]
    return args.covariates


def _kinds(args: argparse.Namespace) -> dict[str, str]:
    """The columns to read, and the kind of each."""
    from jaxmix._cli.layout import ONLY_COLUMN

    kinds: dict[str, str] = {}
    for option, kind in COLUMN_KINDS.items():
        given = getattr(args, option)
        if option == "column" and isinstance(given, list):  # several columns take no bounds
            kind = "cell" if args.incomplete else "number"
        if option == "by" and args.command == "proportions":  # labelled rows may have no group
            kind = "stratum"
        for name in given if isinstance(given, list) else [given]:
            if isinstance(name, str) and kinds.setdefault(name, kind) != kind:
                if not {kinds[name], kind} <= {"value", "number", "weight", "limit"}:
                    args.refuse(f"the column {name!r} is given two different roles")
                kinds[name] = "number"
    for name in _covariates(args):
        kinds.setdefault(name, "covariate")
    if (args.column, args.lower, args.features) == (None, None, None):
        if kinds:
            args.refuse("name the column of values with --column")
        args.column, kinds = ONLY_COLUMN, {ONLY_COLUMN: "value"}
    return kinds
