"""The commands and their options."""

import argparse
from collections.abc import Sequence
from typing import Any, TypeAlias

from jaxmix import __version__
from jaxmix._cli import arguments
from jaxmix._cli.arguments import FAMILIES

_Group: TypeAlias = argparse._ArgumentGroup  # options under one heading of the help

# The options that name columns, and how each kind of column is read.
COLUMN_KINDS = {
    "column": "value",
    "features": "feature",
    "lower": "lower",
    "upper": "upper",
    "event": "event",
    "censored": "censored",
    "weights": "weight",
    "labels": "label",
    "truncate_below": "limit",
    "truncate_above": "limit",
    "by": "group",
}
# These yield an abbreviation to any other option, so that --fa is --family and --en --encoding.
_YIELDING = {
    "--censored",
    "--failure",
    "--ends",
    "--detection-limit",
    "--cutoffs",
    "--unseen",
    "--bins",
}
_QUESTIONS = (
    "quantile",
    "reliability",
    "age",
    "restricted_mean",
    "predict",
    "moments",
    "cutoffs",
    "unseen",
)
_EPILOG = """\
examples:
  jaxmix fit fish.csv --column length --family normal -k 3 --plot fish.png
  jaxmix fit units.xlsx --column hours --event failed --family weibull -k auto
  jaxmix fit claims.csv --column claims --family poisson --predictors rate=age,region
  jaxmix fit birds.csv --column wing --column bill -k auto --covariance full,tied
  jaxmix fit visits.csv --column visits --family poisson --by clinic --out clinics.csv

exit status:
  0 done, 1 bad input, 2 bad options, 3 a fit has no solution (its status says why)
"""


class _Parser(argparse.ArgumentParser):
    def _get_option_tuples(self, option_string: str) -> list[Any]:
        """The options that an abbreviation may stand for."""
        matches = super()._get_option_tuples(option_string)
        return [match for match in matches if match[1] not in _YIELDING] or matches


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options; any that the command lacks are None."""
    parser = _Parser(
        prog="jaxmix",
        description="Resolve a mixture of distributions from a table.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxmix {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, add_options in (
        ("fit", "fit a mixture by maximum likelihood", _fit),
        ("split", "assign counts to populations by Abu-Salih's exact split", _split),
        ("proportions", "estimate the class proportions of unlabelled rows (Anderson)", _anderson),
        ("moments", "resolve two normals (Cohen) or exponentials (Rider) by moments", _moments),
    ):
        aliases = ["anderson"] * (name == "proportions")
        command = commands.add_parser(name, aliases=aliases, help=purpose, description=purpose)
        command.set_defaults(command=name, refuse=command.error, **dict.fromkeys(COLUMN_KINDS))
        command.set_defaults(failure=[], ends=None, detection_limit=None)
        command.add_argument(
            "file",
            metavar="FILE",
            help="a CSV, TSV or xlsx file of up to 200 MB, or - for standard input",
        )
        add_options(command.add_argument_group("columns"), command.add_argument_group("model"))
        if name == "fit":
            _questions(command.add_argument_group("questions, with limits as --confint says"))
            _picture(command.add_argument_group("picture"))
        _output(command.add_argument_group("output"))
        _reading(command.add_argument_group("reading (detected unless given)"))
    args = parser.parse_args(argv)
    args.has_questions = any(getattr(args, name, None) for name in _QUESTIONS)
    view = {name: getattr(args, name, None) for name in ("kind", "log", "bins")}
    args.view = {name: value for name, value in view.items() if value is not None}
    if args.view and not args.plot:
        args.refuse("--picture, --bins and --xscale need --plot")
    if (args.lower is None) != (args.upper is None):
        args.refuse("--lower and --upper go together")
    status = args.event or args.censored
    if args.lower is not None and (args.column or status):
        args.refuse("--lower and --upper take the place of --column and --event")
    if args.event and args.censored:
        args.refuse("give --event or --censored, not both")
    if args.failure and not status:
        args.refuse("--failure needs the column of statuses, named with --event")
    if args.ends and status:
        args.refuse("--ends is for ranges and bins, which take no --event or --censored")
    if args.command == "moments":
        given = sum(option is not None for option in (args.case, args.refine, args.known_weight))
        if given > 1 or given and (args.family == "normal") != (args.known_weight is None):
            args.refuse("give --case or --refine for normals, or --known-weight for exponentials")
    if args.command == "fit":
        _settle_columns(args)
        _settle_k(args)
        if (args.has_questions or args.view) and (args.covariance or args.predictors):
            args.refuse("questions and kinds of picture are for one column, without --predictors")
    if args.command == "split" and args.family not in FAMILIES:
        args.refuse("a split takes one family")
    if args.json and args.out == "-":
        args.refuse("--json and --out - cannot both use standard output")
    if not 0 < args.level < 1:
        args.refuse("--level must lie between 0 and 1, such as 0.95")
    return args


def _settle_columns(args: argparse.Namespace) -> None:
    """Several columns, or a type of covariance, make the mixture multivariate."""
    if len(args.column or ()) < 2 and not (args.covariance or args.incomplete):
        args.column = args.column and args.column[0]
        return
    others = [
        "event",
        "censored",
        "ends",
        "detection_limit",
        "lower",
        "truncate_below",
        "truncate_above",
        "predictors",
        "set",
        "zero_truncated",
    ]
    if not args.column or len(set(args.column)) < len(args.column):
        args.refuse("name each column once, as in --column length --column width")
    if args.family != "normal" or any(
        getattr(args, name) is not False and getattr(args, name) not in (None, [])
        for name in others
    ):
        args.refuse(
            "several columns take normal components, with only --weights, --labels and --by"
        )
    args.covariance = args.covariance or ["full"]


def _settle_k(args: argparse.Namespace) -> None:
    """A mixture of listed families has one component for each, and candidates need a choice."""
    has_candidates = "," in args.family or len(args.covariance or ()) > 1
    count = args.family.count("+") + 1
    if has_candidates and args.k not in (None, "auto"):
        args.refuse("several candidate families are compared with -k auto and --max-k")
    if not has_candidates and count > 1 and args.k not in (None, count):
        args.refuse(f"--family {args.family} has {count} components, so leave out -k")
    args.k = "auto" if has_candidates else count if count > 1 else args.k or 2


def _fit(columns: _Group, model: _Group) -> None:
    _values(columns, intervals=True, several=True)
    purpose = "integrate out the missing cells of several columns"
    columns.add_argument("--incomplete", action="store_true", help=purpose)
    _column(columns, "--event", "1, true or yes for a failure, or words such as failed or F")
    _column(columns, "--censored", "in place of --event: 1, true or yes for a censored time")
    purpose = "the status of a failure, all others being censored; may be repeated"
    columns.add_argument(
        "--failure", action="append", type=arguments.typed, metavar="CODE", help=purpose
    )
    purpose = "the limit below which cells such as ND lie"
    columns.add_argument(
        "--detection-limit", type=arguments.positive, metavar="NUMBER", help=purpose
    )
    _column(columns, "--labels", "the component of each row, blank where unknown")
    for side in ("below", "above"):
        purpose = f"nothing {side} this number, or this column's, could be seen"
        columns.add_argument(
            f"--truncate-{side}", type=arguments.limit_or_column, metavar="LIMIT", help=purpose
        )
    _family_options(model, "normal")
    add = model.add_argument
    add("-k", type=arguments.count_or_auto, help="how many components, or auto (default: 2)")
    add("--max-k", type=int, default=5, metavar="K", help="the most that auto tries (default: 5)")
    add("--criterion", choices=["bic", "aic", "icl"], default="bic", help="what auto minimises")
    add(
        "--predictors",
        action="append",
        default=[],
        type=arguments.predictors_of,
        metavar="PARAM=COLUMNS",
        help="covariates of a parameter or of the weights: mean=age,sex or 'mean~np.log(age)*sex'",
    )
    add(
        "--covariance",
        type=arguments.covariances,
        metavar="TYPE",
        help="of several columns: full (default), tied, diag or spherical; a,b compares them",
    )
    add("--shared", action="append", default=[], metavar="PARAM", help="one value for all")
    add("--penalty", type=float, default=0.0, help="on unequal spreads and small weights; try 1")
    add(
        "--fixed",
        action="append",
        default=[],
        type=arguments.assignment,
        metavar="PARAM=VALUES",
        help="values to hold, such as sd=1 or mean=0,free",
    )
    add("--cure", action="store_true", help="add a fraction that never fails")
    add("--zero-inflated", action="store_true", help="add a point mass at zero")
    add("--n-init", type=int, metavar="N", help="the number of starts (default: as needed)")


def _split(columns: _Group, model: _Group) -> None:
    _values(columns, intervals=False)
    _family_options(model, "poisson")
    model.add_argument("-k", type=int, default=2, help="how many populations (default: 2)")
    model.add_argument(
        "--sizes", type=arguments.some_numbers, metavar="N,N", help="their sizes, if known"
    )


def _anderson(columns: _Group, model: _Group) -> None:
    columns.add_argument(
        "--features",
        "--column",
        dest="features",
        action="extend",
        nargs="+",
        required=True,
        type=arguments.typed,
        metavar="NAME",
        help="the measurements; a column of text is categorical",
    )
    _column(columns, "--labels", "the class, blank in the rows to be resolved", required=True)
    _column(columns, "--weights", "how many times each row occurred")
    _column(columns, "--by", "resolve each group by itself; may be repeated", action="append")
    model.add_argument(
        "--penalty", type=arguments.penalty, default=0.0, help="a ridge penalty, or cv"
    )
    model.add_argument("--quadratic", action="store_true", help="add squares and products")


def _moments(columns: _Group, model: _Group) -> None:
    _values(columns, intervals=True)
    add = model.add_argument
    add("--family", type=str.lower, choices=["normal", "exponential"], default="normal")
    add(
        "--case",
        type=lambda text: text.replace("-", "_"),
        choices=["general", "equal_sd", "symmetric", "equal_mean", "auto"],
        help="what the two normals have in common (default: general)",
    )
    add(
        "--refine",
        choices=["ml", "chi2"],
        help="match four moments of two normals, and then the likelihood or chi-square",
    )
    add("--known-weight", type=float, metavar="P", help="the first exponential's weight, if known")


def _values(columns: _Group, *, intervals: bool, several: bool = False) -> None:
    purpose = "the values or times, or bounds such as 500+; not needed if the file has one column"
    purpose += "; repeat it for multivariate normals" * several
    _column(columns, "--column", purpose, action="append" if several else "store")
    if intervals:
        _column(columns, "--lower", "with --upper: each value lies in (lower, upper]")
        _column(columns, "--upper", "the upper ends; inf is open")
        columns.add_argument(
            "--ends",
            choices=["upper", "lower", "both", "floored"],
            help="which ends a bin holds: both for 10-19, 20-29; floored if rounded down, as ages",
        )
    _column(columns, "--weights", "how many times each row occurred")
    _column(columns, "--by", "fit each group by itself; may be repeated", action="append")


def _column(columns: _Group, flag: str, purpose: str, **options: Any) -> None:
    columns.add_argument(flag, type=arguments.typed, metavar="NAME", help=purpose, **options)


def _family_options(model: _Group, default: str) -> None:
    add = model.add_argument
    names = f"{', '.join(FAMILIES)} ({default})"
    more = "; a+b mixes two, and a,b compares them" * (default == "normal")
    add("--family", type=arguments.family_names, default=default, help=names + more)
    add(
        "--set",
        action="append",
        default=[],
        type=arguments.setting,
        metavar="NAME=VALUE",
        help="a setting of the family, such as a binomial's n=10, or n=COLUMN",
    )
    add("--zero-truncated", action="store_true", help="counts of zero could not be seen")


def _questions(group: _Group) -> None:
    for flag, metavar, purpose in (
        ("--quantile", "P", "such as 0.1 for the B10 life"),
        ("--reliability", "T", "the share that lasts beyond T"),
        (
            "--age",
            "AGE",
            "the mean remaining life at this age, and the chance of lasting to each T",
        ),
        ("--restricted-mean", "T", "the mean life, counted up to T"),
        ("--predict", "X", "the likeliest component of this value"),
    ):
        kind = arguments.probability if metavar == "P" else arguments.one_number
        group.add_argument(
            flag, action="append", default=[], type=kind, metavar=metavar, help=purpose
        )
    add = group.add_argument
    add("--moments", action="store_true", help="each component's mean and sd")
    add(
        "--cutoffs", action="store_true", help="where components meet, and the shares misclassified"
    )
    add("--unseen", action="store_true", help="the number that truncation hid")


def _picture(group: _Group) -> None:
    add = group.add_argument
    kinds = [
        "density",
        "survival",
        "cdf",
        "hazard",
        "probability",
        "weibull",
        "lognormal",
        "normal",
    ]
    add("--picture", dest="kind", choices=kinds, help="what --plot draws (default: suits the data)")
    add("--bins", type=int, metavar="N", help="of a histogram or a hazard")
    add("--xscale", dest="log", type=arguments.is_log, metavar="SCALE", help="log or linear")


def _output(group: _Group) -> None:
    add = group.add_argument
    add("--json", action="store_true", help="print a JSON object in place of the summary")
    add("--out", metavar="FILE.csv", help="write a row per group and component; - prints it")
    add("--plot", metavar="FILE", help="draw the fit as PNG, SVG or PDF")
    methods = ["auto", "wald", "profile", "bootstrap"]
    add("--confint", choices=methods, help="add confidence intervals; auto suits the fit")
    add("--level", type=float, default=0.95, help="their confidence level (default: 0.95)")
    add("--seed", type=int, default=0, help="for starts, ties and the bootstrap (default: 0)")


def _reading(group: _Group) -> None:
    add = group.add_argument
    add("--dropna", action="store_true", help="drop rows with a missing value")
    add("--open-ends", action="store_true", help="a missing --lower or --upper end is infinite")
    add("--missing", action="append", default=[], metavar="TEXT", help="also means missing")
    add("--unlabelled", action="append", default=[], metavar="TEXT", help="a label for unknown")
    add(
        "--skip-rows",
        type=arguments.ranges,
        default=[],
        metavar="ROWS",
        help="such as 2 or 2,10-12",
    )
    add("--totals", choices=["drop", "keep"], help="what to do with rows that look like totals")
    add("--sheet", type=arguments.typed, metavar="NAME", help="the worksheet")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add(
        "--delimiter",
        type=arguments.delimiter,
        metavar="MARK",
        help="one character, or tab or space",
    )
    add("--decimal", type=arguments.decimal_mark, metavar="MARK", help="point or comma")
