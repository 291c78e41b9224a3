"""From the flags' words to the arguments of `read_table`, of a `Population` and of the fits."""

import csv
import math
import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from .._control.problem import Problem
from .._data.population import Population
from .._errors import InputError, check_names, positive_number, whole_number
from .._experts.feedback.arguments import Feedback, Source, Sources
from .._model.options import Noise
from .._tables import read_population, read_table
from .._tables.cells import as_labels
from .._tables.read import Tasks
from .._tables.request import FIRST, MOVING, Column, Headers, Starts, TableOptions, Window, is_word

_OF_FEEDBACK = (
    "feedback",
    "lookahead",
    "no_preview",
    "per_step",
    "motor_correlation",
    "senses",
    "delay",
    *Sources._fields,
)
_METHODS_OF = {
    **dict.fromkeys(["noise", "autocorrelated", "heavy_tails", *_OF_FEEDBACK], ("tls", "map", "sample")),
    "slack": ("map", "sample"),
    **dict.fromkeys(["draws", "warmup", "chains"], ("sample",)),
}


def table_options(arguments: Namespace, problem: Problem) -> TableOptions:
    """The keywords of `read_table`."""
    columns = _pairs("--columns", arguments.columns or [])
    context = _pairs("--context", arguments.context or [])
    return TableOptions(
        trial=_one_or_list(names(arguments.trial)) if arguments.trial else "trial",
        time=_column(arguments.time),
        task=_one_or_list(names(arguments.task)) if arguments.task else None,
        columns={name: _one_or_list(headers) for name, headers in columns.items()},
        window=arguments.window and _window(arguments.window),
        x0=arguments.x0 and _start(arguments.x0, problem, bool(arguments.task)),
        context={name: _context_value(name, words, problem) for name, words in context.items()},
        time_scale=None if arguments.time_scale is None else _ratio("--time-scale", arguments.time_scale),
        steps=arguments.steps,
        smooth=arguments.smooth,
        encoding=arguments.encoding,
    )


def fit_options(arguments: Namespace, problem: Problem) -> dict[str, object]:
    """The keywords of the chosen fit."""
    given = {name: getattr(arguments, name) for name in _METHODS_OF if getattr(arguments, name) is not None}
    for name in given:
        if arguments.method not in _METHODS_OF[name]:
            methods = " or ".join(_METHODS_OF[name])
            raise InputError(f"--{name.replace('_', '-')} needs --method {methods}, not {arguments.method}.")
    options: dict[str, object] = {"fix": arguments.fix and _fix(arguments.fix)}
    if given.get("noise", "auto") != "auto" or given.keys() & {"autocorrelated", "heavy_tails"}:
        if arguments.noise == "auto":
            raise InputError(
                "--noise auto leaves nothing to choose, so it can't take --autocorrelated or --heavy-tails."
            )
        options["noise"] = Noise(arguments.noise or "step", "autocorrelated" in given, "heavy_tails" in given)
    if "slack" in given:
        options["slack"] = "learn" if given["slack"].lower() == "learn" else _number("--slack", given["slack"])
    if arguments.method in ("map", "sample"):
        options["seed"] = whole_number("--seed", arguments.seed, 0)
    for name in given.keys() & {"draws", "warmup", "chains"}:
        options[name] = whole_number(f"--{name}", given[name], 0 if name == "warmup" else 1)
    if given.keys() & set(_OF_FEEDBACK):
        options["demonstrator"] = _feedback(given)
    if arguments.without:
        options["without"] = [
            name for word in arguments.without for name in ([word] if word in problem.weights else names([word]))
        ]
    return options


def _feedback(given: dict[str, Any]) -> Feedback:
    arguments: dict[str, Any] = {
        **{name: _steps(f"--{name}", given[name]) for name in ("lookahead", "delay") if name in given},
        **{name: _source(f"--{name.replace('_', '-')}", given[name]) for name in Sources._fields if name in given},
        "preview": "no_preview" not in given,
        "per_step": "per_step" in given,
        "motor_correlation": given.get("motor_correlation", False),
        "senses": names(given["senses"]) if "senses" in given else None,
    }
    return Feedback(**arguments)


def _steps(flag: str, words: list[str]) -> list[float]:
    """Numbers, among which 8..16 stands for all from 8 to 16."""

    def spelled_out(span: re.Match[str]) -> str:
        first, last = sorted(map(int, span.groups()))
        return " ".join(map(str, range(first, last + 1)))

    numbers = _numbers(flag, [re.sub(r"\b(\d{1,4})\.\.(\d{1,4})\b", spelled_out, word) for word in words])
    return [int(number) if number.is_integer() else number for number in numbers]


def _source(flag: str, words: list[str]) -> Source:
    if any("=" in word for word in words):
        sds = {name: _number(flag, ",".join(values)) for name, values in _pairs(flag, words).items()}
        return {name: None if math.isnan(sd) else sd for name, sd in sds.items()}
    if len(words) == 1 and re.fullmatch(r"\d*\.\d+", words[0]):
        raise InputError(f"{flag} takes a known sd with the name that it belongs to, as in NAME={words[0]}.")
    return False if words == ["none"] else names(words) or True


def names(words: list[str]) -> list[str]:
    """The words, split at commas outside double quotes."""
    rows = csv.reader([" ".join(word.splitlines()) for word in words], skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _column(word: str) -> Column:
    """A whole number counts the columns, unless it is in single quotes."""
    return int(word) if re.fullmatch(r"\d{1,6}", word, re.A) else re.sub(r"^'(\d+)'$", r"\1", word)


def columns_of(words: list[str]) -> list[Column]:
    """The columns that a flag lists."""
    return list(map(_column, names(words)))


def _one_or_list(headers: list[str]) -> Headers:
    columns = list(map(_column, headers))
    return columns[0] if len(columns) == 1 else columns


def _ratio(flag: str, word: str) -> float:
    above, _, below = word.partition("/")
    return _number(flag, above) / positive_number(flag, _number(flag, below or "1"))


def _entries(words: list[str]) -> list[float | str]:
    """The numbers among the words, which spaces may separate too, and the names."""
    entries: list[float | str] = []
    for word in names(words):
        try:
            entries += _numbers("", [word])
        except InputError:
            parts = word.split()
            listed = len(parts) > 1 and any(part == FIRST or not is_word(part) for part in parts[:1] + parts[2:])
            entries += _entries(parts) if listed else [word]
    return entries


def _window(words: list[str]) -> Window:
    if words == [MOVING]:
        return MOVING
    return _entries(words[0].split(":") if len(words) == 1 and words[0].count(":") == 1 else words)


def _pairs(flag: str, words: list[str]) -> dict[str, list[str]]:
    """NAME=A,B OTHER=C as {NAME: [A, B], OTHER: [C]}."""
    pairs: dict[str, list[str]] = {}
    for word in names(words):
        if "=" in word:
            name, word = (part.strip() for part in word.split("=", 1))
            if name in pairs:
                raise InputError(f"{flag} gives {name!r} twice.")
            pairs[name] = []
        elif not pairs:
            raise InputError(f"{flag} takes NAME=VALUE, but got {word!r}.")
        if word:
            pairs[next(reversed(pairs))].append(word)
    if empty := [name for name, values in pairs.items() if not values]:
        raise InputError(f"{flag} gives no value for {empty[0]!r}.")
    return pairs


def _number(flag: str, word: str) -> float:
    try:
        return math.nan if word.lower() in ("none", "na", "?") else float(word.replace("−", "-"))
    except ValueError:
        raise InputError(f"{flag} takes a number where it got {word.strip()!r}.") from None


def _numbers(flag: str, words: list[str]) -> list[float]:
    return [_number(flag, word) for word in re.findall(r"[^\s,\[\]()]+", " ".join(words))]


def _fix(words: list[str]) -> dict[str, float]:
    name, _, value = words[0].rpartition("=")
    if len(words) > 1 or not name or re.search(r"=[\d.]+,", name):
        raise InputError(f"--fix takes one NAME=VALUE, which sets the weights' scale, but got {' '.join(words)!r}.")
    return {name.strip(): _number("--fix", value)}


def _start(words: list[str], problem: Problem, has_tasks: bool) -> Starts:
    def whole(entries: list[float | str]) -> str | list[float | str]:
        return FIRST if entries == [FIRST] else entries

    if not any("=" in word for word in words):
        return whole(_entries(words))
    given = {name: _entries([f'"{value}"' for value in values]) for name, values in _pairs("--x0", words).items()}
    if has_tasks and not given.keys() & set(problem.states):
        codes, labels = as_labels(pd.Series(list(given)), ".")
        return {labels[code]: whole(start) for code, start in zip(codes, given.values(), strict=True)}
    check_names("--x0", given, problem.states, "states")
    return [value for state in problem.states for value in given.get(state, [math.nan])]


def _context_value(name: str, words: list[str], problem: Problem) -> np.ndarray:
    """Numbers in row-major order: a value of the default's shape, or rows of it."""
    values = np.array(_numbers("--context", words))
    shape = np.shape(problem.context.get(name, 0.0))
    size = math.prod(shape)
    if values.size == size:
        return values.reshape(shape)
    return values.reshape(-1, *shape) if size and values.size % size == 0 else values


def read_data(arguments: Namespace, problem: Problem) -> Tasks | Population:
    """Without --members, each combination of the groups and the effects is one member."""
    reading = table_options(arguments, problem)._asdict()
    if not arguments.together:
        return read_table(arguments.data, problem, **reading)
    listed = [word.partition("=") for word in names(arguments.effects or [])]
    effects = {columns_of([f'"{column}"'])[0]: first.strip() or None for column, _, first in listed if column.strip()}
    groups = columns_of(arguments.groups or [])
    members = columns_of(arguments.members or []) or [*groups, *effects]
    varying = names(arguments.varying or [])
    return read_population(
        arguments.data, problem, members=members, effects=effects, groups=groups, varying=varying, **reading
    )
