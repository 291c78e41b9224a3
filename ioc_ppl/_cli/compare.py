"""`ioc-ppl compare`: models side by side."""

import textwrap
from argparse import Namespace

from .._cohort.comparison import compare
from .._errors import InputError
from .._report import LINE_WIDTH
from .arguments import of_model
from .fit import fit_of, held_warnings, output_folder, read_problem
from .options import fit_options, read_data
from .text import printable, say


def run(arguments: Namespace) -> None:
    """Read the model and the table, and print or write the comparison."""
    with held_warnings():
        problem = read_problem(arguments.model)
        named = [of_model(arguments, word) for word in arguments.models]
        models = {label: fit_options(own, problem) for label, own in named}
        if len(models) < len(named):
            raise InputError("--model gives one label twice.")
        data = read_data(arguments, problem)
        folder = output_folder(arguments)
        table = compare(problem, data, models, folds=arguments.folds, fit=fit_of(arguments))
    if table["score"].isna().all():
        raise InputError(f"No model could be fitted. {table.index[0]!r} {table['findings'].iloc[0]}")
    if folder:
        folder.table("comparison.csv", ["model", *table.columns], table.itertuples())
    legible = table.rename(index=printable)
    say(legible.drop(columns="findings").to_string(float_format="{:.4g}".format))
    for label, findings in legible["findings"].items():
        if findings:
            say(textwrap.fill(f"- {label}: {printable(findings)}", LINE_WIDTH, subsequent_indent="  "))
