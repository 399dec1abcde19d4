"""The studies that compare methods on datasets: which methods, and which plot."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.curriculum.presets import D4RL_V0, PRESETS, preset
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.regression import rank_correlation
from coil_tf.experiments import figures
from coil_tf.experiments.results import Result
from coil_tf.experiments.studies.sizes import Size
from coil_tf.experiments.tables import markdown_table
from coil_tf.methods import method_for

RECIPES: dict[str, Json] = {"default": {}, "curriculum": {"recipe": "curriculum"}, "paper": {"recipe": "paper"}}
CURVE_POINTS, MOST_STAGES_A_POINT = 8, 20

# Returns on D4RL v0 from the paper's Table 2, as (COIL, MOPO).
PUBLISHED = dict(
    zip(
        D4RL_V0,
        [
            (378.5, 432.6), (1333.7, 3009.6), (3012.0, 862.1), (3615.5, 1682.0),
            (320.5, 597.1), (1439.9, 1961.1), (2184.5, 643.0), (4012.3, 2526.0),
            (-0.3, 3957.2), (4812.0, 6700.6), (4319.6, 4987.5), (10535.6, 7184.7),
        ],
        strict=True,
    )
)  # fmt: skip


@dataclass(frozen=True)
class Comparison:
    methods: Callable[[Size, Dataset], dict[str, Json]]  # options by label
    plot: Callable[[Sequence[Result]], Figure]


def _coil(dataset: Dataset, **options: object) -> dict[str, Json]:
    """Each recipe. The paper's takes the authors' preset, where the dataset has the name of one."""
    name = _plain_name(dataset)
    recipes = RECIPES | {"paper": RECIPES["paper"] | ({"preset": name} if name in PRESETS else {})}
    return {f"coil {recipe}": {"method": "coil", **own, **options} for recipe, own in recipes.items()}


def _coil_with_curves(dataset: Dataset) -> dict[str, Json]:
    return _coil(dataset, eval_every=int(np.clip(len(dataset) // (4 * CURVE_POINTS), 1, MOST_STAGES_A_POINT)))


def _stepped(method: str, size: Size, curve: bool = False) -> Json:
    options = {"method": method, "steps": size.steps[method]}
    if curve:
        steps_an_update = method_for(options).steps_an_update
        options["eval_every"] = max(1, size.steps[method] // steps_an_update // CURVE_POINTS)
    return options


def _quantity_quality(size: Size, dataset: Dataset) -> dict[str, Json]:
    shares = [(recipe, top) for recipe in ("default", "paper") for top in (0.1, 0.25, 0.5, 1.0)]
    return {
        f"bc {top:.0%} {recipe}": _stepped("bc", size) | RECIPES[recipe] | {"top": top} for recipe, top in shares
    } | _coil(dataset)


def _final(size: Size, dataset: Dataset) -> dict[str, Json]:
    return _coil_with_curves(dataset) | {method: _stepped(method, size, curve=True) for method in size.steps}


def pick_orders(results: Sequence[Result]) -> list[Json]:
    """How closely each curriculum retraced the log: Spearman's correlation of a pick's turn with its episode."""
    rows = []
    for result in results:
        if picked := [episode for stage in result.run.stages for episode in stage["picked"]]:
            correlation = rank_correlation(np.arange(len(picked)), np.array(picked))
            rows.append({"dataset": result.dataset, "method": result.label, "seed": result.seed, "order": correlation})
    return rows


def _plain_name(dataset: Dataset) -> str:
    return re.sub(r"(-v0)?(-[0-9a-f]{8})?$", "", dataset.name)  # a name that was taken ends in a fingerprint


def preset_of(dataset: Dataset) -> str:
    if (name := _plain_name(dataset)) not in D4RL_V0:
        cure = f"name one of {', '.join(D4RL_V0)}, with -v0"
        raise CoilError(f"the authors have no settings for {name}; {cure}", dataset.origin)
    return name


def _d4rl(size: Size, dataset: Dataset) -> dict[str, Json]:
    preset_of(dataset)  # refuses a dataset that the paper's table lacks
    mopo = {"mopo": {"method": "mopo", "steps": size.mopo_steps}}
    return _coil(dataset) | {method: _stepped(method, size) for method in ("bc", "bail")} | mopo


def published_table(datasets: Sequence[Dataset], results: Sequence[Result]) -> str:
    """The paper's figures, and beside its MOPO the mean of ours over the seeds that finished."""
    rows = []
    for dataset in datasets:
        name = preset_of(dataset)
        ours = [result.mean_return for result in results if (result.dataset, result.label) == (dataset.name, "mopo")]
        rows.append([name, *map(str, PUBLISHED[name]), f"{np.mean(ours):.1f}" if ours else ""])
    return markdown_table(["D4RL v0", "COIL, quoted", "MOPO, quoted", "MOPO, ours"], rows)


def _ablation(dataset: Dataset, name: str, values: Sequence[float]) -> dict[str, Json]:
    methods = {}
    for value in values:
        for label, options in _coil(dataset, **{name: value}).items():
            if name == "n" and "preset" in options:  # the paper holds L, so a stage's steps grow with N
                authors = preset(options["preset"])
                options["stage_steps"] = authors["stage_steps"] // authors["n"] * value
            if "recipe" in options:  # the default's rivals would hide what the curriculum does
                methods[f"{label} {name}={value}"] = options
    return methods


def _naive(size: Size, dataset: Dataset) -> dict[str, Json]:
    methods = _coil_with_curves(dataset)
    for recipe, own in (("default", {}), ("paper", RECIPES["paper"])):
        methods[f"return-ordered {recipe}"] = {
            "method": "return-ordered-bc",
            "eval_every": max(1, len(dataset) // 2 // CURVE_POINTS),
        } | own
        methods[f"buffer-shrinking {recipe}"] = {"method": "buffer-shrinking-bc", "eval_every": 1} | own
    return methods


COMPARISONS = {
    "quantity-quality": Comparison(_quantity_quality, figures.bars),
    "final": Comparison(_final, figures.curves),
    "d4rl": Comparison(_d4rl, figures.bars),
    "alpha": Comparison(
        lambda size, dataset: _ablation(dataset, "alpha", size.alphas),
        lambda results: figures.against(results, "alpha"),
    ),
    "n": Comparison(
        lambda size, dataset: _ablation(dataset, "n", size.picks), lambda results: figures.against(results, "n")
    ),
    "naive": Comparison(_naive, figures.curves),
}
