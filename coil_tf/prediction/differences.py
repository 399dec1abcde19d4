"""Where a policy would have acted otherwise than a log's operators did."""

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.seen import Seen
from coil_tf.engine.windows import episodes_of
from coil_tf.logs.fields import column_names
from coil_tf.policies.actor import Actor
from coil_tf.prediction.aligning import Aligned, stored_action
from coil_tf.prediction.answering import batch_rows
from coil_tf.prediction.new_log import NewLog

MOST_ROWS, MOST_VALUES, MOST_PICTURES, PICTURES_AT_ONCE = 100_000, 2**23, 2000, 256
NAMED_EPISODES, LEAST_ROWS, BANDS = 3, 20, 4
CLEARLY_MORE = 1.25  # times the difference over all rows


def differences(new: NewLog, log: Aligned, actor: Actor) -> list[Json]:
    """An entry an action. Its `difference` is the mean distance for an amount, and a share of steps for a choice."""
    assert new.dataset is not None
    dataset, spec = log.dataset, actor.spec
    most = MOST_PICTURES if spec.cameras else min(MOST_ROWS, MOST_VALUES // dataset.rows.width)
    rows = sample_rows(dataset, np.arange(len(dataset)), most, np.random.default_rng(0))
    rows = rows[~np.isin(rows, dataset.unacted_rows)]
    if not len(rows):
        return []
    inputs, own = dataset.rows.read(rows)[:, : spec.input_size], new.dataset.spec
    logged = list(own.decoded(new.dataset.rows.read(rows)[:, own.input_size : -1]).values())
    episodes, chosen = episodes_of(dataset, rows), _actions(actor, dataset, rows)
    found = []
    for name, place in zip(spec.action_names, log.action_places, strict=True):
        mine, theirs = stored_action(chosen[name], spec, name), stored_action(logged[place], spec, name)
        if spec.labels_of(name):
            gaps = (mine != theirs).astype(float)
            pairs = np.column_stack(
                [_spelled(side, spec.spellings.get(name)) for side in (chosen[name], logged[place])]
            )
            summary: Json = {"kind": "choice", "usual": _commonest(pairs[gaps > 0])}
        else:
            gaps = np.nan_to_num(np.abs(mine - theirs)).astype(float)
            means = (float(np.nan_to_num(side).mean()) for side in (mine, theirs))
            summary = {"kind": "amount", **dict(zip(("policy_mean", "logged_mean"), means, strict=True))}
        where = {"episodes": _episodes(gaps, episodes, new.episode_names), "condition": _condition(gaps, inputs, actor)}
        found.append({"action": name, "difference": float(gaps.mean()), **summary, **where})
    return found


def _actions(actor: Actor, dataset: Dataset, rows: np.ndarray) -> dict[str, np.ndarray]:
    inputs, parts = actor.design.inputs, []
    at_once = PICTURES_AT_ONCE if dataset.pictures else batch_rows(max(1, inputs.size))
    for some in np.split(rows, range(at_once, len(rows), at_once)):
        ages = some - dataset.offsets[episodes_of(dataset, some)]
        some = some - ages % actor.design.head.carried_out  # where its chunk was planned
        parts.append(actor.answers(*Seen.at(actor, dataset, some), ages)["actions"])
    return {name: np.concatenate([part[name] for part in parts]) for name in actor.spec.action_names}


def _spelled(values: np.ndarray, spellings: tuple[str, str] | None) -> np.ndarray:
    different, inverse = np.unique(values, return_inverse=True)
    words = dict(enumerate(spellings or ()))
    texts = [words.get(value) or (value if isinstance(value, str) else f"{value:.10g}") for value in different.tolist()]
    return np.asarray(np.array(texts)[inverse])


def _commonest(pairs: np.ndarray) -> Json | None:
    """Of the steps that differ, the two labels that meet most often."""
    if not len(pairs):
        return None
    different, counts = np.unique(pairs, axis=0, return_counts=True)
    return dict(zip(("policy", "logged"), different[counts.argmax()].tolist(), strict=True))


def _episodes(gaps: np.ndarray, episodes: np.ndarray, names: list[str] | None) -> list[Json]:
    """Those that differ most. A stub of a few steps would win by chance."""
    counts = np.bincount(episodes)
    means = np.bincount(episodes, gaps) / counts.clip(1) * (counts >= np.median(counts[counts > 0]) / 2)
    worst = [int(index) for index in np.argsort(-means, kind="stable")[:NAMED_EPISODES] if means[index] > gaps.mean()]
    return [
        {"episode": index, "name": names[index] if names else None, "difference": float(means[index])}
        for index in (worst if np.count_nonzero(counts) > 1 else [])
    ]


def _condition(gaps: np.ndarray, inputs: np.ndarray, actor: Actor) -> Json | None:
    """The quarter of a column's values, or the word, with the greatest difference, if that stands out."""
    spec, found = actor.spec, []

    def weigh(within: np.ndarray, description: Json) -> None:
        if within.sum() >= LEAST_ROWS:
            found.append(description | {"difference": float(gaps[within].mean())})

    for name, values in zip(column_names(spec.fields), inputs.T, strict=False):
        bands = np.searchsorted(np.quantile(values, np.arange(1, BANDS) / BANDS), values)
        for within in (bands == band for band in np.unique(bands)):
            weigh(within, {"column": name, "low": float(values[within].min()), "high": float(values[within].max())})
    for category, values in zip(spec.extras.categories, inputs.T[spec.observation_size :], strict=False):
        for index, word in enumerate(category.labels):
            weigh(values == index, {"column": category.name, "word": word})
    worst = max(found, key=lambda entry: entry["difference"], default=None)
    return worst if worst and worst["difference"] > CLEARLY_MORE * gaps.mean() else None
