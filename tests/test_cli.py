"""The command line."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import ioc_ppl as ioc
from ioc_ppl._cli import main
from ioc_ppl._cli.arguments import parse
from ioc_ppl._cli.folder import Folder
from ioc_ppl._cli.options import fit_options, table_options
from ioc_ppl._cli.text import cell

SYSTEM = ioc.systems.spring_damper()
FIT = ["fit", "model.py", "data.csv", "--x0", "1,0.1"]


def recordings(seed=0):
    forces = SYSTEM.demonstrations(seed=seed).inputs[..., 0]
    trial, step = np.indices(forces.shape).reshape(2, -1)
    return pd.DataFrame({"trial": trial, "time": step / 10, "force": forces.ravel()})


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text("import ioc_ppl\nproblem = ioc_ppl.systems.spring_damper().problem\n")
    recordings().to_csv("data.csv", index=False)


@pytest.fixture
def plotted(monkeypatch):
    """The prefixes of the plots that would have been drawn, which takes a second each."""
    prefixes = []
    monkeypatch.setattr(Folder, "plots", lambda self, problem, data, result, prefix="": prefixes.append(prefix))
    return prefixes


def test_the_demo_prints_diagnostics_and_weights_near_the_truth(capsys):
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert "r_hat" in text and "ess_bulk" in text and re.search("truth +inverse KKT +MAP +TLS", text)
    truth, _, *fits = map(float, re.search(r"^effort (.*)", text, re.M)[1].split())
    assert truth == 7 and fits == pytest.approx([7, 7], abs=1.5)


def test_fit_prints_and_writes_what_the_library_gives(capsys):
    assert main([*FIT, "--fix", "distance=10", "--out", "new/out"]) == 0
    expected = ioc.fit_tls(SYSTEM.problem, SYSTEM.demonstrations(), fix={"distance": 10}).summary()
    np.testing.assert_allclose(pd.read_csv("new/out/summary.csv", index_col="name"), expected, rtol=1e-6)
    np.testing.assert_allclose(ioc.load("new/out/result.nc").summary(), expected, rtol=1e-6)
    printed = capsys.readouterr()
    row = re.search(r"^effort (.*)", printed.out, re.M)[1].split()
    assert list(map(float, row)) == pytest.approx(list(expected.loc["effort"]), rel=1e-3)
    assert "No findings" in printed.out and not printed.err
    for name in "weights", "trajectories", "residuals":
        assert Path(f"new/out/{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", ["map", "kkt"])
def test_other_methods(method, plotted):
    assert main([*FIT, "--method", method, "--out", "out"]) == 0
    assert ioc.load("out/result.nc").method == method


def test_a_short_chain_is_saved_and_its_findings_are_printed(capsys, plotted):
    assert main([*FIT, "--method", "sample", "--draws", "20", "--warmup", "10", "--chains", "2", "--out", "."]) == 0
    assert az.from_netcdf("result.nc").posterior["theta"].shape == (2, 20, 3)
    (finding, *_), printed = pd.read_csv("findings.csv")["finding"], capsys.readouterr().out
    assert "haven't mixed" in finding and finding in " ".join(printed.split())


def test_a_cohort_with_awkward_labels_and_a_bad_member(capsys, plotted):
    labels = ["=1+1", "../../up", "\x1b[2Jred", "-3", "@bad"]
    table = pd.concat(recordings(seed).assign(**{"+who": label}) for seed, label in enumerate(labels))
    table.astype({"force": str}).assign(force=lambda t: t.force.mask(t["+who"] == "@bad", "=x")).to_csv("data.csv")
    assert main([*FIT, "--by", "+who", "--out", "out"]) == 0
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out + printed.err and "'@bad' failed" in printed.err
    header, *rows = csv.reader(Path("out/summary.csv").read_text().splitlines())
    assert header == ["'+who", "name", "estimate", "sd", "lower", "upper"]
    assert {row[0] for row in rows} == {"'=1+1", "../../up", "\\x1b[2Jred", "-3"}
    expected = ioc.fit_tls(SYSTEM.problem, SYSTEM.demonstrations(seed=3)).theta
    np.testing.assert_allclose([float(row[2]) for row in rows if row[0] == "-3"], expected, rtol=1e-6)
    assert pd.read_csv("out/failures.csv").iloc[:, 0].tolist() == ["'@bad"]
    assert len(list(Path("out/results").iterdir())) == len(set(plotted)) == 4
    assert all(re.fullmatch(r"plots/\w[\w-]+", prefix) for prefix in plotted)


@pytest.mark.parametrize(
    ("value", "written"),
    [(" =A1", "' =A1"), ("-2+3", "'-2+3"), ("\t=A1", "\\t=A1"), ("a;@b", "a;'@b"), ("-1.50", "-1.50"), (-0.5, -0.5)],
)
def test_text_is_no_formula_and_numbers_stay(value, written):
    assert cell(value) == written


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--x0 -1e-3 nan", {"x0": [-1e-3, np.nan]}),
        ("--x0 -1,-2", {"x0": [-1, -2]}),
        ("--x0=[-1,2]", {"x0": [-1, 2]}),
        ("--x0 v=-2", {"x0": [np.nan, -2]}),
        ("--task t --x0 far=1,2 3=0 -1", {"task": "t", "x0": {"far": [1, 2], 3: [0, -1]}}),
        ("--window -0.5 2", {"window": [-0.5, 2]}),
        ("--window -0.5:2", {"window": [-0.5, 2]}),
        ("--window moving --x0 first --steps 20", {"window": "moving", "x0": "first", "steps": 20}),
        ("--window onset 2 --x0 first,lean", {"window": ["onset", 2], "x0": ["first", "lean"]}),
        ("--window 09:30:00 09:30:02 --x0 v=lean", {"window": ["09:30:00", "09:30:02"], "x0": [np.nan, "lean"]}),
        (
            "--time 0 --time-scale 1/250 --columns x=2 v='3'",
            {"time": 0, "time_scale": 0.004, "columns": {"x": 2, "v": "3"}},
        ),
        ("--smooth --encoding cp1251", {"smooth": True, "encoding": "cp1251"}),
        ("--trial a,b --trial c --time t", {"trial": ["a", "b", "c"], "time": "t"}),
        ("--columns x=px,goal=gx,gy u=f", {"columns": {"x": "px", "goal": ["gx", "gy"], "u": "f"}}),
        ('--columns "x=a,b"', {"columns": {"x": "a,b"}}),
        ("--context goal=-1 -2 --context dt=0.5", {"context": {"goal": [-1, -2], "dt": 0.5}}),
        ("--context goal=1,2,3,4", {"context": {"goal": [[1, 2], [3, 4]]}}),
        ("--noise diagonal --heavy-tails", {"noise": ioc.Noise("diagonal", heavy_tails=True)}),
        ("--method map --slack learn --seed 3 --fix a=-2", {"slack": "learn", "seed": 3, "fix": {"a": -2}}),
    ],
)
def test_flags_before_or_after_the_files(flags, expected):
    functions = {"dynamics": lambda x, u: x, "features": lambda x, u: {"a": u[0]}}
    problem = ioc.Problem(states=["x", "v"], inputs=["u"], context={"goal": [0, 0]}, signed=["a"], **functions)
    files = ["model.py", "a.csv", "b.csv"]
    for words in files + flags.split(), flags.split() + files:
        arguments = parse(["fit", *words])
        options = table_options(arguments, problem)._asdict() | fit_options(arguments, problem)
        np.testing.assert_equal({name: options[name] for name in expected}, expected)
        assert [arguments.model, *arguments.data] == files


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("gone.py data.csv", "Can't read the model gone.py"),
        ("data.csv data.csv", "the model comes first"),
        ("model.py gone.csv", "gone.csv"),
        ("model.py", "required: DATA.csv"),
        ("model.py data.csv --method best", "invalid choice"),
        ("model.py data.csv --fix distance", "NAME=VALUE"),
        ("model.py data.csv --fix distanse=1", "Did you mean 'distance'"),
        ("model.py data.csv --x0 1 one", "'one'"),
        ("model.py data.csv --window 1", "window must be"),
        ("model.py data.csv --columns force", "NAME=VALUE"),
        ("model.py data.csv --time-scale 1/0", "above zero"),
        ("model.py data.csv --slack 1", "needs --method map or sample"),
        ("model.py data.csv --level 90", "between 0 and 1"),
        ("model.py data.csv --by person", "person"),
        ("model.py data.csv --method kkt", "x0"),
        ("model.py data.csv --method kkt --by trial", "No data set could be fitted"),
        ("model.py data.csv --method kkt --out data.csv/out", "--out must be a folder"),
    ],
)
def test_bad_input_gets_one_line(capsys, words, cause):
    assert main(["fit", *words.split()]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and printed.err.count("\n") == 1 and not printed.out


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1\nraise ValueError('two\\nlines')", "model.py, line 2: ValueError: two lines"),
        ("problem = (", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("import warnings\nwarnings.warn('hm')", "defines no `problem`"),
        ("from a_neighbour import problem", "must be a Problem, but is of type int"),
    ],
)
@pytest.mark.filterwarnings("default:hm")
def test_a_bad_model_gets_one_line(capsys, source, cause):
    Path("a_neighbour.py").write_text("problem = 3")
    Path("model.py").write_text(source)
    assert main(FIT) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_the_output_never_replaces_an_input(capsys):
    before = Path("data.csv").rename("summary.csv").read_bytes()
    assert main(["fit", "model.py", "summary.csv", "--out", "."]) == 2
    assert "would overwrite" in capsys.readouterr().err and Path("summary.csv").read_bytes() == before


def test_help_loads_no_slow_library():
    command = [sys.executable, "-X", "importtime", "-m", "ioc_ppl", "fit", "--help"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(ioc.__file__).parents[1])
    assert "--by COLUMN" in finished.stdout
    assert not re.search(r"\| +(pandas|numpyro|arviz|matplotlib|xarray)$", finished.stderr, re.M)


def test_without_holds_a_weight_at_zero(plotted):
    assert main([*FIT, "--without", "speed", "--out", "out"]) == 0
    estimate = ioc.load("out/result.nc")
    assert estimate.without == ("speed",) and estimate.theta[1] == 0
    assert main([*FIT, "--without", "speed,effort"]) != 0


@pytest.mark.filterwarnings("default:.* is in degrees")
def test_stated_units_reach_the_terminal(capsys):
    recordings().rename(columns={"force": "force (deg)"}).to_csv("data.csv", index=False)
    assert main([*FIT, "--method", "kkt"]) == 0
    assert "'force' is in degrees" in capsys.readouterr().err
    Path("data.csv").write_text("time,force\nms,N\n" + "".join(f"{k},1\n" for k in range(501)))
    assert main([*FIT, "--context", "dt=0.5"]) == 2
    assert "time_scale: 0.001" in capsys.readouterr().err


def test_compare_prints_and_writes_what_the_library_gives(capsys):
    speed = SYSTEM.problem.weights[1]
    models = ["--model", "=all=", "--model", f"lazy=--without {speed}", "--model", "bad=--without none"]
    assert main(["compare", *FIT[1:], "--folds", "3", "--out", "out", *models]) == 2
    assert "In --model ''" in capsys.readouterr().err
    assert main(["compare", *FIT[1:], "--folds", "3", "--out", "out", "--model", "all=", *models[2:]]) == 0
    expected = ioc.compare(SYSTEM.problem, SYSTEM.demonstrations(), {"all": {}, "lazy": {"without": speed}}, folds=3)
    table = pd.read_csv("out/comparison.csv", index_col="model")
    np.testing.assert_allclose(table.iloc[:2, :5], expected.iloc[:, :5], rtol=1e-5)
    assert "- bad: failed:" in capsys.readouterr().out and table.index[2] == "bad"
