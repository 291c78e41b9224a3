"""`compare`: models side by side, on data that were left out of their fits."""

from collections import Counter
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._api.fits import fit_map, fit_tls
from .._api.predict import replicate
from .._api.scores import score
from .._control.arguments import prepared
from .._control.problem import Problem, stated
from .._control.stages import wrap_angles
from .._data.folds import Fold, folds_of, new_members, units_of
from .._data.population import clusters_of
from .._data.recordings import Data, labelled_tasks, stack
from .._display import label_index, progress_bar
from .._errors import InputError, check_type, whole_number
from .._model.options import Priors
from .._model.study import Study
from .._poolings import pooling_of
from .._results.arviz_compat import Posterior
from .._results.draws import read_result
from .._results.estimate import Estimate
from .._runtime import notice
from .._types import Float, Int
from .outcome import FitFunction, Outcome, attempt

_TAILS = 0.05, 0.95
_COLUMNS = ["score", "difference", "difference_se", "inside", "rms", "findings"]


class _Held(NamedTuple):
    """For each demonstration that was left out. The last three are sums over its recorded values."""

    score: Float[np.ndarray, " D"]
    values: Float[np.ndarray, " D"]
    inside: Float[np.ndarray, " D"]
    squares: Float[np.ndarray, " D"]


def compare(
    problem: Problem,
    data: Data,
    models: Mapping[Any, Mapping[str, object]],
    *,
    folds: int = 5,
    fit: FitFunction | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit each model to a part of the data, and see how well it predicts the rest, until all has been left out.

    Args:
        data: single demonstrations are left out; of a `Population`, whole members or, if it has groups, whole groups
            of the column that has the fewest.
        models: {label: the fit's keywords}, such as `{"plain": {}, "no jerk": {"without": "jerk"}}`.
        folds: the number of fits of each model, or fewer if there is less to leave out.
        fit: by default `fit_tls`, and `fit_map` for a `Population`.
        progress: whether to show a bar; by default on a terminal and in a notebook.

    Returns:
        A row for each model, with the best first. `score` is the mean log density of a demonstration that was left
        out. `difference` is from the best, with the standard error `difference_se`. `inside` is the share of the values
        that were left out which lie in the 90% band of `replicate`, and `rms` is their distance from its median.
        `findings` counts the folds that warned. For a model that failed it has the cause, and the rest is NaN.

    Raises:
        InputError: an argument is malformed, or there is nothing to leave out.
    """
    problem = prepared(problem)
    check_type("models", models, Mapping, "a dict such as {label: {keyword: value}}")
    if not models:
        raise InputError("models is empty. Give {label: the fit's keywords} for each.")
    for label, options in models.items():
        check_type(f"models[{label!r}]", options, Mapping, "a dict of the fit's keywords")
    fit = (fit_map if clusters_of(data, list(labelled_tasks(data))) else fit_tls) if fit is None else fit
    if not callable(fit):
        raise InputError(f"fit must be a function, such as ioc_ppl.fit_tls, but is {fit!r}.")
    stack(problem, data)
    splits = list(folds_of(problem, data, whole_number("folds", folds, 2)))
    outcomes: dict[Hashable, list[Outcome]] = {label: [] for label in models}
    with notice.silenced(progress is False), progress_bar("compare", len(models) * len(splits), "fit", progress) as bar:
        for label, own in outcomes.items():
            for fold in splits:
                if not (own and own[-1].error):
                    own.append(attempt(partial(_tried, fit), problem, fold, {"options": models[label]}))
                bar.update()
    return _table(outcomes, splits, units_of(data))


def _tried(fit: FitFunction, problem: Problem, fold: Fold, options: Mapping[str, object]) -> _Held:
    result = cast(Estimate | Posterior, fit(problem, fold.fitted, **options))
    known = read_result(result, problem)
    study = Study(problem, fold.held, known.noise_shape(problem, fold.held), Priors(), fold=False)
    recordings = study.recordings
    starts = pooling_of(known).place(study, known, 1).situation.tasks.x0 if study.start_count else recordings.x0
    members = new_members(fold.held, recordings.labels) if known.latent else [None] * len(starts)
    sums = []
    for index, (task, member) in enumerate(zip(study.tasks.values(), members, strict=True)):
        horizon = int(recordings.horizons[index])
        x0 = np.asarray(starts[index, : len(stated(problem, "states"))])
        new = stack(problem, replicate(problem, result, x0, horizon, context=task.context, member=member, seed=index))
        values = recordings.values[recordings.owner == index, : horizon + 1]
        drawn = new.values[:, : horizon + 1, np.searchsorted(new.channels, recordings.channels)]
        drawn = drawn[~np.isnan(drawn).all((1, 2))]
        values, drawn = (np.asarray(wrap_angles(recordings.angular, part - drawn[0])) for part in (values, drawn))
        lower, upper, median = np.quantile(drawn, [*_TAILS, 0.5], axis=0)
        each = ~np.isnan(values), (lower <= values) & (values <= upper), (values - median) ** 2
        sums.append(np.nansum(each, axis=(2, 3)))
    return _Held(score(problem, fold.held, result), *np.hstack(sums))


def _table(outcomes: dict[Hashable, list[Outcome]], splits: list[Fold], units: Int[np.ndarray, " D"]) -> pd.DataFrame:
    """A demonstration that was left out twice counts once."""
    first = np.unique(np.concatenate([fold.trials for fold in splits]), return_index=True)[1]
    nothing = np.full((len(_Held._fields), len(units)), np.nan)
    held = [
        _Held(*(nothing if own[-1].error else np.hstack([np.array(each.result) for each in own])[:, first]))
        for own in outcomes.values()
    ]
    order = np.argsort([-each.score.mean() for each in held], kind="stable")
    count = units.max() + 1
    rows = []
    for each, own in zip(held, outcomes.values(), strict=True):
        with np.errstate(invalid="ignore"):
            behind = each.score - held[order[0]].score
            error = np.sqrt(count * np.bincount(units, behind - behind.mean()).var(ddof=1)) / len(units)
        shares = each.inside.sum() / each.values.sum(), np.sqrt(each.squares.sum() / each.values.sum())
        rows.append((each.score.mean(), behind.mean(), error, *shares, _findings(own)))
    return pd.DataFrame(rows, label_index(list(outcomes)), _COLUMNS).iloc[order]


def _findings(outcomes: list[Outcome]) -> str:
    if error := outcomes[-1].error:
        return f"failed: {error}" if isinstance(error, InputError) else f"failed: {type(error).__name__}: {error}"
    kinds = Counter(kind for outcome in outcomes for kind in dict(outcome.notes))
    return ", ".join(f"{kind} in {count} of {len(outcomes)} folds" for kind, count in kinds.items())
