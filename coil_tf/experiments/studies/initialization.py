"""The paper's motivating example: BC needs fewer episodes the nearer it starts to the policy that made them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset, is_dataset, renamed
from coil_tf.evaluation.rollouts import Simulator, roll_out, simulator_for, step_limit
from coil_tf.experiments import figures
from coil_tf.experiments.cells import Cell
from coil_tf.experiments.collect import collect
from coil_tf.experiments.results import Result
from coil_tf.experiments.studies.sizes import Size
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import load_actor
from coil_tf.runs.collection import SNAPSHOTS

GRID = 100


class Initialization:
    def __init__(self, collection: Path, size: Size, out: Path, typed_env: str | None = None) -> None:
        if not (collection / SNAPSHOTS).is_dir() or not is_dataset(collection / "dataset"):
            raise CoilError("is not a finished SAC collection; make one with `coil-tf collect Hopper-v5`", collection)
        buffer = Dataset(collection / "dataset")
        assert buffer.environment and buffer.returns is not None
        trusted = buffer.environment.id == typed_env
        self.size, self.simulator = size, simulator_for(buffer.spec, buffer.environment, trusted)
        snapshots = sorted((collection / SNAPSHOTS).glob("[0-9]*.npz"))
        demonstrator, self.starts = chosen_snapshots(snapshots, buffer.offsets, buffer.returns)
        with self.simulator.make() as env:
            steps = max(max(size.demonstrations) * step_limit(env), size.states)
        folder = out / f"demonstrations-{buffer.checksum[:8]}-{steps}"
        self.expert = collect(buffer.environment.id, steps=steps, policy=demonstrator, out=folder, resume=True)
        self.datasets = {count: self._first(count, folder / f"{count}-episodes") for count in size.demonstrations}

    def _first(self, count: int, folder: Path) -> Dataset:
        if not is_dataset(folder):
            Dataset.from_episodes(map(self.expert.episode, range(count)), env=self.simulator.id).save(folder)
        return renamed(Dataset(folder), folder.name)

    def cells(self, seeds: int) -> list[Cell]:
        options = {"method": "bc", "recipe": "paper", "steps": self.size.steps["bc"] // 3, "learning_rate": 3e-4}
        return [
            Cell(dataset, label, options | {"init": str(start.resolve())}, seed, self.size.episodes)
            for dataset in self.datasets.values()
            for label, start in self.starts.items()
            for seed in range(seeds)
        ]

    def discrepancies(self, results: Sequence[Result]) -> list[Json]:
        """For each result, how far its states moved from its start's, outside the demonstrations, in UMAP's plane."""
        count, umap = self.size.states, import_extra("umap", "studies")
        projection = umap.UMAP(random_state=0, n_jobs=1).fit(_logged_states(self.expert, count))

        def projected(actor: Actor) -> np.ndarray:
            return np.asarray(projection.transform(_visited_states(actor, self.simulator, count)))

        before = {label: projected(load_actor(path)) for label, path in self.starts.items()}
        shown = {data.name: projection.transform(_logged_states(data, count)) for data in self.datasets.values()}
        return [
            {
                "start": result.label,
                "episodes": result.run.data["episodes"],
                "seed": result.seed,
                "discrepancy": discrepancy(projected(result.run.actor), before[result.label], shown[result.dataset]),
            }
            for result in results
        ]


def plots(results: Sequence[Result], discrepancies: Sequence[Json]) -> dict[str, Figure]:
    returns = ((result.label, result.run.data["episodes"], result.mean_return) for result in results)
    moved = ((row["start"], row["episodes"], row["discrepancy"]) for row in discrepancies)
    return {
        "returns": figures.series(returns, "Episodes cloned", "Mean return", log=True),
        "discrepancy": figures.series(moved, "Episodes cloned", "Discrepancy outside the data", log=True),
    }


def chosen_snapshots(
    snapshots: Sequence[Path], offsets: np.ndarray, returns: np.ndarray
) -> tuple[Path, dict[str, Path]]:
    """The policy to imitate, where SAC's returns were highest, and the paper's four starts on the way to it."""
    steps = np.array([int(path.stem) for path in snapshots])
    recent = np.array([returns[max(0, end - 10) : max(1, end)].mean() for end in np.searchsorted(offsets, steps)])
    best = int(recent.argmax())
    places = {
        "random": 0,
        "1/3 return": np.argmax(recent >= recent[0] + (recent[best] - recent[0]) / 3),
        "1/3 trained": np.abs(steps - steps[best] / 3).argmin(),
        "2/3 trained": np.abs(steps - 2 * steps[best] / 3).argmin(),
    }
    return snapshots[best], {label: snapshots[int(place)] for label, place in places.items()}


def discrepancy(trained: np.ndarray, start: np.ndarray, data: np.ndarray) -> float:
    """½ Σ |g_π - g_π0| over the grid cells that hold no state of the data, for points [n, 2] and their densities g."""
    kde = import_extra("scipy.stats", "studies").gaussian_kde
    together = np.concatenate([trained, start, data])
    margin = 0.1 * np.ptp(together, axis=0)
    edges = np.linspace(together.min(0) - margin, together.max(0) + margin, GRID + 1).T
    centres = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")).reshape(2, -1)
    first, second = (kde(points.T)(centres) for points in (trained, start))
    outside = np.histogram2d(data[:, 0], data[:, 1], (edges[0], edges[1]))[0].ravel() == 0
    return float(np.abs(first / first.sum() - second / second.sum())[outside].sum() / 2)


def _logged_states(dataset: Dataset, most: int) -> np.ndarray:
    return dataset.rows.read(np.arange(0, dataset.steps, math.ceil(dataset.steps / most)))[
        :, : dataset.spec.observation_size
    ]


def _visited_states(actor: Actor, simulator: Simulator, count: int) -> np.ndarray:
    seen: list[np.ndarray] = []

    def act(observations: np.ndarray) -> np.ndarray:
        seen.extend(observations)
        return np.asarray(actor(observations))

    while len(seen) < count:
        roll_out(act, simulator, 5, seed=len(seen))
    return np.array(seen)[np.linspace(0, len(seen) - 1, count).astype(int)]
