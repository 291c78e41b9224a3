"""The commands' flags."""

import argparse
import re
import shlex
from argparse import _ActionsContainer, _SubParsersAction
from collections.abc import Sequence
from copy import copy
from itertools import takewhile
from typing import NoReturn

from .._errors import InputError
from .._version import __version__

_NEGATIVE = re.compile(r"-([\d.]|inf|nan)", re.I)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command and its flags, from the words after `ioc-ppl`."""
    parser = _Parser(prog="ioc-ppl", description="Find the cost that recorded behaviour was minimising.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "simulate the spring-damper, sample its posterior, and compare the fits with the truth"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--seed", type=int, default=0, help="of the simulated noise and the chains (default: 0)")
    fit = _command(commands, "fit", "fit a model to a table of recordings, and print the weights and the findings")
    _add_list(fit, "--by", "COLUMN", "fit each label of this column, such as each person, on its own")
    fit.add_argument("--level", type=float, default=0.9, help="of the tables' intervals (default: 0.9)")
    compare = _command(commands, "compare", "compare models on recordings that were left out of their fits")
    about = "one model, with the flags of the fit or the expert that it adds to the others; repeat it for each"
    compare.add_argument("--model", dest="models", action="append", required=True, metavar="LABEL=FLAGS", help=about)
    compare.add_argument("--folds", type=int, default=5, metavar="N", help="the fits of each model (default: 5)")
    arguments = parser.parse_args(_shielded(_files_first(list(argv))))
    if arguments.command != "demo":
        arguments.together = any(getattr(arguments, flag) for flag in ("members", "effects", "groups", "varying"))
        arguments.method = arguments.method or ("map" if arguments.together else "tls")
    return arguments


def of_model(common: argparse.Namespace, word: str) -> tuple[str, argparse.Namespace]:
    """The label in one --model, and all the flags of its fit."""
    label, _, flags = word.partition("=")
    parser = _Parser(prog="ioc-ppl compare", add_help=False)
    _add_model_arguments(parser)
    try:
        return label.strip(), parser.parse_args(_shielded(shlex.split(flags)), copy(common))
    except ValueError as error:
        raise InputError(f"In --model {label!r}: {error}") from None


def _shielded(words: list[str]) -> list[str]:
    """argparse takes -1e-3 and -1,2 for flags, unless they start with a space."""
    return [f" {word}" if _NEGATIVE.match(word) else word for word in words]


def _files_first(words: list[str]) -> list[str]:
    """A flag with a list of values would swallow the files that follow it."""
    model = next((index for index, word in enumerate(words) if word.endswith(".py") and word[0] != "-"), None)
    if words[:1] not in (["fit"], ["compare"]) or model is None or "--" in words:
        return words
    files = list(takewhile(lambda word: not word.startswith("-"), words[model:]))
    return [words[0], *files, *words[1:model], *words[model + len(files) :]]


def _add_list(group: _ActionsContainer, flags: str, metavar: str, about: str) -> None:
    """A flag that takes several values, and may be repeated."""
    group.add_argument(*flags.split(), nargs="+", action="extend", metavar=metavar, help=about)


def _command(commands: "_SubParsersAction[_Parser]", name: str, summary: str) -> argparse.ArgumentParser:
    """One that reads a model and a table."""
    fit = commands.add_parser(
        name,
        help=summary,
        usage="%(prog)s MODEL.py DATA.csv [DATA.csv ...] [options]",
        prog=f"ioc-ppl {name}",
        description=f"{summary.capitalize()}. The table has a row for each trial and time.",
        epilog="Separate a list's values by spaces or commas. Bad input gives exit status 2.",
    )
    fit.add_argument("model", metavar="MODEL.py", help="a Python file that defines `problem`; it is run")
    fit.add_argument("data", metavar="DATA.csv", nargs="+", help="delimited text, xlsx or Parquet files")

    table = fit.add_argument_group("the table", "A COLUMN is a name, or a number from 0.")
    _add_list(table, "--trial", "COLUMN", "tells trials apart (default: trial, or else the file)")
    table.add_argument("--time", default="time", metavar="COLUMN", help="in the unit of dt (default: time)")
    table.add_argument("--time-scale", metavar="FACTOR", help="from the table's time to dt's, such as 0.001 or 1/250")
    _add_list(table, "--task", "COLUMN", "tells apart tasks, which share their weights")
    _add_list(table, "--columns --column", "NAME=COLUMN", "the table's names for the model's")
    _add_list(table, "--window", "TIME", "the start and the end of what is fitted, as times or columns; or `moving`")
    table.add_argument("--steps", type=int, metavar="N", help="give each trial N steps, of its own length")
    table.add_argument("--smooth", action="store_true", help="use all samples of a recording that is faster than dt")
    table.add_argument("--encoding", metavar="NAME", help="such as cp1251 (default: Unicode or Windows-1252)")
    about = "`first`; or for each state a number, `first`, a column, or nan if unknown; or STATE=VALUE; or TASK=VALUES"
    _add_list(table, "--x0", "VALUE", about)
    _add_list(table, "--context", "NAME=VALUE", "values of the model's context, or of dt")
    _add_model_arguments(fit)

    together = fit.add_argument_group("a population", "Its members have their own weights, and are fitted together.")
    _add_list(together, "--members", "COLUMN", "tells members apart (default: the columns of --groups and --effects)")
    _add_list(together, "--effects", "COLUMN", "shifts the weights; COLUMN=LEVEL compares other levels with that one")
    _add_list(together, "--groups", "COLUMN", "its members resemble each other, such as a person's conditions")
    _add_list(together, "--varying", "NAME", "a parameter that differs between members too, or the only noises that do")

    about = "(default: tls, or map for a population)"
    fit.add_argument("--method", type=str.lower, choices=["tls", "map", "kkt", "sample"], help=about)
    fit.add_argument("--out", metavar="DIR", help="write the tables here, and a fit's saved result and plots")
    return fit


def _add_model_arguments(fit: argparse.ArgumentParser) -> None:
    method = fit.add_argument_group("the fit")
    method.add_argument("--fix", action="append", metavar="NAME=VALUE", help="report with this weight at this value")
    method.add_argument("--without", action="append", metavar="NAME", help="hold this weight at zero; repeatable")
    method.add_argument(
        "--noise", "--cov", choices=["auto", "diagonal", "step", "trajectory"], help="the noise's form (default: auto)"
    )
    method.add_argument("--autocorrelated", action="store_true", default=None, help="the noise is AR(1) in time")
    method.add_argument("--heavy-tails", action="store_true", default=None, help="the noise is Student-t")
    method.add_argument("--slack", help="map, sample: standard errors from optimal, or `learn` (default: 0.1)")
    method.add_argument("--seed", type=int, default=0, metavar="N", help="map, sample (default: 0)")
    for name, default in ("draws", 1000), ("warmup", 500), ("chains", 4):
        method.add_argument(f"--{name}", type=int, metavar="N", help=f"sample (default: {default})")

    expert = fit.add_argument_group(
        "an expert who reacts",
        "Any of these flags turns feedback on. A source of scatter takes no value to estimate it throughout, NAMEs to "
        "estimate those, NAME=SD for known values (`?` is estimated), or `none`.",
    )
    expert.add_argument("--feedback", action="store_true", default=None, help="the expert plans again at each step")
    _add_list(expert, "--lookahead", "N", "steps in a plan, or several to choose among (default: to the end)")
    expert.add_argument("--no-preview", action="store_true", default=None, help="it plans as if the context stayed")
    expert.add_argument("--per-step", action="store_true", default=None, help="its noise is per step, and no rate")
    _add_list(expert, "--senses", "NAME", "the states and outputs that it senses (default: all states)")
    _add_list(expert, "--delay", "N", "steps that its senses lag, or several to choose among, such as 8..16")
    for name, about in [
        ("motor-noise", "on the inputs (default: estimated)"),
        ("proportional-noise", "on the inputs, in proportion to them"),
        ("disturbances", "on the states"),
        ("start-spread", "between the trials' starts (default: estimated if there are repeats)"),
        ("weight-spread", "between the trials' weights, in their logs (default: estimated from five trials)"),
        ("sensory-noise", "on its senses"),
    ]:
        expert.add_argument(f"--{name}", nargs="*", action="extend", metavar="NAME", help=about)
    about = "the motor noise is AR(1): no value to estimate its coefficient, or a known one"
    expert.add_argument("--motor-correlation", nargs="?", const=True, type=float, metavar="R", help=about)
