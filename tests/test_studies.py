"""Every study at a tiny size, in this process. Its table and its plots are held against its runs' own records."""

import csv
import dataclasses
import gc
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from helpers import linear_arrays, linear_dataset, use_hyperparameters, write_hdf5
from scipy import stats

import coil_tf
from coil_tf.experiments import collector, figures, report, studies, sweep
from coil_tf.experiments.cells import run_cell
from coil_tf.experiments.results import Result
from coil_tf.experiments.studies import initialization
from coil_tf.experiments.studies.comparisons import COMPARISONS, preset_of
from coil_tf.experiments.studies.sizes import SIZES, Size
from coil_tf.methods import awr, bail, iql, method_for
from coil_tf.runs.journal import read_log

ENV = "BriefPendulum-v0"
STEPS = {"bc": 9, "awr": 12, "bail": 7, "cql": 3, "iql": 4}
TINY = Size(1, 2, STEPS, alphas=(0.0, 1.0), picks=(1, 6), demonstrations=(1, 3), states=40, sac_steps=60, mopo_steps=5)


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    entry_point = gymnasium.spec("Pendulum-v1").entry_point
    monkeypatch.setitem(
        gymnasium.registry, ENV, gymnasium.envs.registration.EnvSpec(ENV, entry_point, max_episode_steps=10)
    )
    monkeypatch.setitem(SIZES, "quick", TINY)
    use_hyperparameters(monkeypatch, step_range=(40, 40), stage_steps=10, twin_steps=2, width=4)
    for module in (awr, bail, iql):
        monkeypatch.setattr(module, "HIDDEN", (4,))
    monkeypatch.setattr(bail, "EPOCHS", 1)
    monkeypatch.setattr(report, "png", lambda figure: b"")  # drawing is slow, and test_sweeps.py looks at the report


@pytest.fixture
def ran(monkeypatch):
    """The runs that were trained, by their cells' dataset, label and seed."""
    runs = {}

    def run_here(cells, out, *_):
        for cell in cells:
            small = {"batch_size": 8} if "init" in cell.options else {"batch_size": 8, "hidden": [4]}
            if cell.options["method"] in ("return-ordered-bc", "buffer-shrinking-bc"):
                small["stage_steps"] = 2
            run_cell(dataclasses.replace(cell, options=cell.options | small), cell.folder(out))
            runs[cell.dataset.name, cell.label, cell.seed] = coil_tf.Run(cell.folder(out))
            yield cell, None

    monkeypatch.setattr(sweep, "run_locally", run_here)
    monkeypatch.setattr(gc, "collect", lambda: 0)  # after each cell, it takes as long as the cell
    return runs


@pytest.fixture
def plotted(monkeypatch):
    """Gives the axes of the figure that went to a file. Drawing is slow, so the file holds only the figure's number."""
    made = []
    monkeypatch.setattr(studies, "png", lambda figure: made.append(figure) or b"%d" % (len(made) - 1))
    return lambda path: made[int(Path("studies", path).read_bytes())].axes[0]


@pytest.fixture
def data(tiny):
    return linear_dataset(length=10, observation_size=3, low=[-2], high=[2], env=ENV).save("data")


def read_csv(path):
    return list(csv.DictReader(Path("studies", path).read_text().splitlines()))


def mean_return(run):
    return np.mean(run.evaluation["returns"])


def settings(run, *names):
    return tuple(run.settings[name] for name in names)


def tabled(name, ran):
    """The runs of a study of one dataset and one seed, by label, once its tables are seen to agree with them."""
    runs = {}
    for row in read_csv(f"{name}/results.csv"):
        run = runs[row["method"]] = ran[row["dataset"], row["method"], 0]
        assert (row["seeds"], len(run.evaluation["returns"])) == ("1", TINY.episodes)
        assert float(row["mean"]) == pytest.approx(mean_return(run))
        assert float(row["gradient_steps"]) == run.result["gradient_steps"]
    lines = Path("studies", name, "results.md").read_text().splitlines()[2:]
    assert [line.split(" | ")[1] for line in lines] == list(runs)
    return runs


def series(axes):
    """The points of each line with error bars."""
    return {line.get_label(): line[0].get_xydata().astype(float) for line in axes.containers}


def check_bars(axes, runs):
    assert [label.get_text() for label in axes.get_yticklabels()] == list(runs)
    assert [bar.get_center()[1] for bar in axes.patches] == pytest.approx(axes.get_yticks())
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([mean_return(run) for run in runs.values()])
    assert axes.lines[0].get_xdata()[0] == next(iter(runs.values())).data["best_return"]


def check_curves(axes, runs):
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(runs)
    for line, run in zip(axes.lines, runs.values(), strict=True):
        last, logged = run.result["gradient_steps"], read_log(run.path, "curve")
        points = [(p["gradient_steps"], p["mean_return"]) for p in logged if p["gradient_steps"] != last]
        assert line.get_xydata() == pytest.approx(np.array([*points, (last, mean_return(run))]))


def test_quantity_quality(data, ran, plotted):
    coil_tf.study("quantity-quality", data)
    runs = tabled("quantity-quality", ran)
    shares = {f"bc {top}% {recipe}": (recipe, top) for recipe in ("default", "paper") for top in (10, 25, 50, 100)}
    assert list(runs) == [*shares, "coil default", "coil curriculum", "coil paper"]
    best_first = np.argsort(-data.returns).tolist()
    for label, (recipe, top) in shares.items():
        assert settings(runs[label], "method", "recipe", "steps") == ("bc", recipe, STEPS["bc"])
        cloned = runs[label].episodes["finalists"]
        assert set(cloned) == set(best_first[: len(cloned)]) and abs(len(cloned) - 12 * top / 100) < 1
    assert len({mean_return(run) for run in runs.values()}) == len(runs)
    assert settings(runs["coil default"], "finish_steps", "focus", "twin") == (20, False, True)
    assert settings(runs["coil paper"], "finish_steps", "focus", "twin") == (0, False, False)
    check_bars(plotted("quantity-quality/arrays.png"), runs)


def test_final_and_naive_which_share_their_runs_of_coil(data, ran, plotted):
    coil_tf.study("final", data)
    runs = tabled("final", ran)
    assert list(runs) == ["coil default", "coil curriculum", "coil paper", *STEPS]
    assert [settings(runs[method], "method", "steps") for method in STEPS] == list(STEPS.items())
    assert all(read_log(runs[method].path, "curve") for method in STEPS)
    check_curves(plotted("final/arrays.png"), runs)
    orders = read_csv("final/order.csv")
    assert [row["method"] for row in orders] == ["coil default", "coil curriculum", "coil paper"]
    for row in orders:
        picked = [episode for stage in runs[row["method"]].stages for episode in stage["picked"]]
        assert float(row["order"]) == pytest.approx(stats.spearmanr(range(len(picked)), picked).statistic)
        dots = plotted(f"final/arrays-picks-{row['method'].replace(' ', '-')}.png").collections[1]
        assert dots.get_offsets()[:, 0].tolist() == sorted(picked)

    coil_tf.study("naive", data)
    naive = tabled("naive", ran)
    others = {
        f"{method} {recipe}": (f"{method}-bc", recipe)
        for recipe in ("default", "paper")
        for method in ("return-ordered", "buffer-shrinking")
    }
    assert list(naive) == ["coil default", "coil curriculum", "coil paper", *others]
    assert naive["coil default"] is runs["coil default"] and naive["coil paper"] is runs["coil paper"]
    assert {label: settings(naive[label], "method", "recipe") for label in others} == others
    bare = naive["coil curriculum"]
    assert bare.stages == naive["coil default"].stages and not bare.settings["twin"]
    assert bare.result["gradient_steps"] == bare.stages[-1]["gradient_steps"]
    assert all(read_log(naive[label].path, "curve") for label in ("coil curriculum", *others))
    check_curves(plotted("naive/arrays.png"), naive)


def check_ablation(axes, runs, name, values):
    assert list(runs) == [f"coil {recipe} {name}={value}" for value in values for recipe in ("curriculum", "paper")]
    assert axes.get_xlabel() == name and list(series(axes)) == ["curriculum", "paper"]
    for recipe, points in series(axes).items():
        own = [runs[f"coil {recipe} {name}={value}"] for value in values]
        assert [settings(run, "recipe", name) for run in own] == [(recipe, value) for value in values]
        assert points == pytest.approx(np.column_stack([values, [mean_return(run) for run in own]]))


def test_alpha(data, ran, plotted):
    coil_tf.study("alpha", data)
    runs = tabled("alpha", ran)
    check_ablation(plotted("alpha/arrays.png"), runs, "alpha", TINY.alphas)
    moved = [len({stage["threshold"] for stage in run.stages}) > 1 for run in runs.values()]
    assert moved[0] and moved[2:] == [False, False]


def test_n_from_the_command_line(cli, data, ran, plotted):
    printed = cli.json("study", "n", "data")
    runs = tabled("n", ran)
    assert [row["method"] for row in printed["rows"]] == list(runs)
    check_ablation(plotted("n/arrays.png"), runs, "n", TINY.picks)
    assert [len(run.stages[0]["picked"]) for run in runs.values()] == [1, 1, 6, 6]
    assert [run.settings["stage_steps"] for run in runs.values()] == [10, 100, 40, 600]
    assert {run.settings["alpha"] for run in runs.values()} == {0.85}


def test_d4rl(ran, plotted):
    arrays = linear_arrays(episodes=6, length=170, observation_size=11, low=[-1] * 3, high=[1] * 3)
    coil_tf.study("d4rl", write_hdf5("hopper_random.hdf5", **arrays))
    runs = tabled("d4rl", ran)
    assert list(runs) == ["coil default", "coil curriculum", "coil paper", "bc", "bail", "mopo"]
    authors = settings(runs["coil paper"], "preset", "alpha", "n", "stage_steps", "learning_rate", "filter_every")
    assert authors == ("hopper-random", 0.85, 1, 50, 3e-5, 4) and runs["coil default"].settings["preset"] is None
    assert [settings(run, "method", "steps") for run in runs.values()][3:] == [("bc", 9), ("bail", 7), ("mopo", 5)]
    low, best = -20.272305, arrays["rewards"].reshape(6, -1).sum(1).max()
    scores = [100 * (mean_return(run) - low) / (best - low) for run in runs.values()]
    assert [float(row["score"]) for row in read_csv("d4rl/results.csv")] == pytest.approx(scores, rel=1e-4)
    assert Path("studies/d4rl/published.md").read_text().splitlines()[2:] == [
        f"| hopper-random | 378.5 | 432.6 | {mean_return(runs['mopo']):.1f} |"
    ]
    check_bars(plotted("d4rl/hopper-random-v0.png"), runs)


def test_initialization(ran, plotted, monkeypatch):
    plane = SimpleNamespace(transform=lambda states: states[:, 1:])
    monkeypatch.setitem(sys.modules, "umap", SimpleNamespace(UMAP=lambda **_: SimpleNamespace(fit=lambda _: plane)))
    monkeypatch.setattr(sys.modules["coil_tf.experiments.collect"], "HIDDEN", [4])
    monkeypatch.setattr(collector, "WARM_UP_STEPS", 5)
    monkeypatch.setattr(initialization, "GRID", 20)
    # Such a short SAC learns nothing, so its best snapshot would be chance's.
    labels = {"random": 0, "1/3 return": 1, "1/3 trained": 1, "2/3 trained": 1}
    monkeypatch.setattr(
        initialization, "chosen_snapshots", lambda all, *_: (all[-1], {label: all[i] for label, i in labels.items()})
    )
    rows = coil_tf.study("initialization", env=ENV).rows
    snapshots = sorted(Path("studies/sac-quick/snapshots").iterdir())
    runs = {(run.data["episodes"], Path(run.settings["init"]).name): run for run in ran.values()}
    cells = {(count, label): runs[count, snapshots[i].name] for count in (1, 3) for label, i in labels.items()}
    assert len(ran) == 4 and [(row["dataset"], row["method"]) for row in rows] == [
        (f"{count}-episodes", label) for count, label in cells
    ]
    assert [row["mean"] for row in rows] == pytest.approx([mean_return(run) for run in cells.values()])
    for (_, label), run in cells.items():
        start, began = (coil_tf.load_policy(path) for path in (snapshots[labels[label]], run.path / "start.npz"))
        assert began([1, 0, 2]) == pytest.approx(start([1, 0, 2]), abs=1e-6)
        shown = coil_tf.Dataset(run.data["path"])
        assert shown.lengths.tolist() == [10] * len(shown) and settings(run, "method", "steps") == ("bc", 3)

    moved = {
        (int(r["episodes"]), r["start"]): float(r["discrepancy"]) for r in read_csv("initialization/discrepancy.csv")
    }
    assert list(moved) == list(cells) and len(set(moved.values())) == 4 and min(moved.values()) > 0
    for name, values in (("returns", {key: mean_return(run) for key, run in cells.items()}), ("discrepancy", moved)):
        lines = series(plotted(f"initialization/{name}.png"))
        assert list(lines) == list(labels)
        for label, points in lines.items():
            assert points == pytest.approx(np.array([(count, values[count, label]) for count in (1, 3)]))

    collected = coil_tf.collect(ENV, out="studies/sac-quick", resume=True)
    assert coil_tf.study("initialization", collected).rows == rows


def test_the_starts_lie_on_the_way_to_the_best_snapshot():
    snapshots = [Path(f"{steps:09d}.npz") for steps in range(0, 800, 100)]
    returns = np.repeat([0.0, 40, 50, 60, 70, 90, 20], 10)  # of the ten episodes before each snapshot but the first
    best, starts = initialization.chosen_snapshots(snapshots, np.arange(0, 700, 10), returns)
    assert best == snapshots[6]
    steps = {label: int(path.stem) for label, path in starts.items()}
    assert steps == {"random": 0, "1/3 return": 200, "1/3 trained": 200, "2/3 trained": 400}


def test_discrepancy_counts_only_what_lies_outside_the_data():
    random = np.random.default_rng(0)
    here, there, far = (random.normal(centre, 1, (300, 2)) for centre in (0, 20, 40))
    covering = np.mgrid[-5:5:0.2, -5:5:0.2].reshape(2, -1).T
    assert initialization.discrepancy(here, here, far) == 0
    assert initialization.discrepancy(here, there, far) == pytest.approx(1, abs=0.01)
    assert initialization.discrepancy(here, there, covering) == pytest.approx(0.5, abs=0.02)


def test_plots_of_several_seeds_show_their_mean_and_spread():
    run = SimpleNamespace(stages=[], data={"best_return": 9.0}, settings={"recipe": "paper", "n": 2})
    results = [Result("log", "coil", seed, run, mean, None) for seed, mean in enumerate((1.0, 5.0))]
    bars, lines = figures.bars(results), figures.against(results, "n")
    assert bars.axes[0].patches[0].get_width() == 3
    assert bars.axes[0].collections[0].get_offsets().tolist() == [[1, 0], [5, 0]]
    assert lines.axes[0].collections[0].get_segments()[0].tolist() == [[2, 1], [2, 5]]
    assert studies.png(lines).startswith(b"\x89PNG")


@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
def test_every_study_asks_for_valid_runs_under_both_plain_recipes(data, size):
    data.name = "hopper-medium-v0"
    for name, comparison in COMPARISONS.items():
        methods = comparison.methods(size, data)
        assert {method_for(options).request.recipe for options in methods.values()} >= {"curriculum", "paper"}, name


def test_a_presets_stages_grow_with_n():
    methods = COMPARISONS["n"].methods(TINY, SimpleNamespace(name="halfcheetah-final"))
    paper = methods["coil paper n=6"]
    assert (paper["preset"], paper["stage_steps"]) == ("halfcheetah-final", 2400) and "alpha" not in paper
    assert "preset" not in methods["coil curriculum n=6"]


def test_a_second_copy_of_a_d4rl_set_still_gets_the_authors_settings():
    first, second = (coil_tf.convert(write_hdf5("hopper-medium.h5", **linear_arrays(episodes=n))) for n in (3, 4))
    assert first.name != second.name
    assert preset_of(first) == preset_of(second) == "hopper-medium"
