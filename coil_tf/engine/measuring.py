"""What a new policy's design takes from the data, beyond the manifest's figures."""

import dataclasses

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.data.rotations import spans_a_turn, wraps_around
from coil_tf.data.spec import Spec
from coil_tf.engine import windows
from coil_tf.policies.heads.flow import Flow, anchoring
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.vision import Vision

MOST_ROWS, MOST_VALUES, MOST_PICTURES = 50_000, 2**22, 200
ANCHORED_SPREAD = 0.5  # an action less its anchor spreads at most this much, beside the action alone


def some_rows(dataset: Dataset) -> np.ndarray:
    most = min(MOST_ROWS, MOST_VALUES // dataset.rows.width)
    return sample_rows(dataset, np.arange(len(dataset)), most, np.random.default_rng(0))


def gains(dataset: Dataset, scales_flags: bool = False) -> np.ndarray:
    """Return what standardises each observed column, or 0 where it never varies.

    A column of two values is scaled by their distance: by its spread, a rare flag would outweigh all else.
    """
    low, mean, high, std = (
        dataset.columns[name][: dataset.spec.observation_size] for name in ("min", "mean", "max", "std")
    )
    is_flag = np.isclose(std**2, (mean - low) * (high - mean), rtol=1e-3, atol=0) & (not scales_flags)
    return np.asarray(1 / np.where(std > 1e-30, np.where(is_flag, high - low, std), np.inf))


def _successive(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    rows, size = some_rows(dataset), dataset.spec.observation_size
    rows = rows[windows.steps_before(dataset, rows) > 0]
    return dataset.rows.read(rows - 1)[:, :size], dataset.rows.read(rows)[:, :size]


def angles(dataset: Dataset) -> tuple[tuple[int, float], ...]:
    """Columns that span one turn, and whose only long steps are those from one end of it to the other."""
    size = dataset.spec.observation_size
    spans = dataset.columns["max"][:size] - dataset.columns["min"][:size]
    candidates = [(column, turn) for column, span in enumerate(spans.tolist()) if (turn := spans_a_turn(span))]
    if not candidates:
        return ()
    earlier, later = _successive(dataset)
    return tuple((c, turn) for c, turn in candidates if wraps_around(earlier[:, c], later[:, c], turn))


def with_history(dataset: Dataset, inputs: Inputs, history: int) -> Inputs:
    if history == 1 or not inputs.spec.observation_size:
        return inputs
    earlier, later = (inputs.numbers(NumpyOps(), observations) for observations in _successive(dataset))
    spread = np.sqrt(np.square(later - earlier, dtype=np.float64).sum(0) / max(1, len(later)))
    gain = 1 / np.where(spread > 1e-6, spread, np.inf)
    return dataclasses.replace(inputs, history=history, change_gain=gain.astype(np.float32))


def anchors(dataset: Dataset) -> tuple[int, ...]:
    """For each action column, the observed column that it stays near, as a target does, or -1."""
    spec, values = dataset.spec, dataset.rows.read(some_rows(dataset))
    found = []
    for name, action in zip(spec.action_names, values[:, spec.input_size : -1].T, strict=True):
        gaps = np.sqrt(np.square(values[:, : spec.observation_size] - action[:, None], dtype=np.float64).mean(0))
        near = not spec.labels_of(name) and len(gaps) and gaps.min() < ANCHORED_SPREAD * action.std()
        found.append(int(gaps.argmin()) if near else -1)
    return tuple(found)


def with_jitter(dataset: Dataset, inputs: Inputs) -> Inputs:
    """Return the inputs with the anchors of a demonstrator's position targets marked for noise in training.

    Smooth demonstrations keep to thin paths, and say nothing of what to do beside them.
    """
    is_process = dataset.has_step_rewards and not len(dataset.idle_rows)
    if is_process or dataset.spec.extras.clock is not None or dataset.spec.cameras:
        return inputs
    return dataclasses.replace(inputs, jittered=tuple(sorted(set(anchors(dataset)) - {-1})))


def anchored_plans(dataset: Dataset, spec: Spec, anchored: tuple[int, ...], rows: np.ndarray, chunk: int) -> np.ndarray:
    """The actions of `chunk` steps from each row on, less their anchors in that row."""
    read, (kernel, bias) = windows.encoded_reader(dataset, spec), anchoring(spec, anchored)
    centres = read(rows)[:, : spec.observation_size] @ kernel + bias
    return np.asarray(windows.plans_of(dataset, rows, chunk, read) - np.tile(centres, chunk))


def flow(dataset: Dataset, spec: Spec, chunk: int, hidden: tuple[int, ...]) -> Flow:
    anchored = anchors(dataset)
    plans = anchored_plans(dataset, spec, anchored, some_rows(dataset)[:: 1 + chunk // 16], chunk)
    mean, spread = plans.mean(0, np.float64), np.maximum(plans.std(0, np.float64), 1e-6)
    return Flow(spec, chunk, max(hidden), len(hidden), anchored, tuple(mean.tolist()), tuple(spread.tolist()))


def vision(dataset: Dataset) -> Vision:
    if not dataset.pictures:
        return Vision()
    samples = dataset.pictures.read(np.unique(np.linspace(0, dataset.steps - 1, MOST_PICTURES).astype(np.int64)))
    means = tuple(tuple(own.mean((0, 1, 2)).tolist()) for own in samples)
    spreads = tuple(tuple(np.maximum(own.std((0, 1, 2)), 8.0).tolist()) for own in samples)
    return Vision(dataset.spec.cameras, means, spreads)
