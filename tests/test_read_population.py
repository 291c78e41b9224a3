"""`read_population`."""

from inspect import signature

import numpy as np
import pandas as pd
import pytest

import ioc_ppl as ioc

PROBLEM = ioc.systems.spring_damper().problem
INDEX = pd.MultiIndex.from_product([["S10", "S2"], ["light", "heavy"], [1, 2], [0.0, 0.1, 0.2]])
TABLE = INDEX.to_frame(index=False, name=["person", "load", "trial", "time"])
TABLE = TABLE.assign(age=np.repeat([70, 31.5], 12), force=np.arange(24.0))


def test_each_member_is_what_read_table_gives_and_the_columns_keep_their_roles(tmp_path):
    TABLE.to_csv(file := tmp_path / "study.csv", index=False)
    roles = {"members": ["person", "load"], "effects": {"load": "light", "age": None}, "groups": "person"}
    found = ioc.read_population(file, PROBLEM, **roles, x0=[1, 0])
    assert (found.effects, found.groups, len(found.datasets)) == (("load", "age"), ("person",), 4)
    assert list(found.table["load"].cat.categories) == ["light", "heavy"] and set(found.table["age"]) == {70, 31.5}
    for member, rows in TABLE.groupby(["person", "load"]):
        ours, alone = found.datasets[member]["all"], ioc.read_table(rows, PROBLEM, x0=[1, 0])["all"]
        assert np.array_equal(ours.inputs, alone.inputs) and np.array_equal(ours.x0, alone.x0)


def test_it_takes_every_keyword_of_read_table():
    assert signature(ioc.read_table).parameters.items() <= signature(ioc.read_population).parameters.items()


@pytest.mark.parametrize(
    ("roles", "cause"),
    [
        ({"members": []}, "members must name"),
        ({"members": "subject"}, "subject"),
        ({"members": "person", "effects": "load"}, "'load' changes within the member"),
        ({"members": ["person", "load"], "effects": {"load": "none"}}, "levels of 'load'"),
    ],
)
def test_a_wrong_column_is_named(roles, cause):
    with pytest.raises(ioc.InputError, match=cause):
        ioc.read_population(TABLE, PROBLEM, **roles)
