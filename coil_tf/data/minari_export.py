"""A dataset written back out through Minari's own writer."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError, import_extra
from coil_tf.data.episodes import StoredEpisodes
from coil_tf.logs.environments import make_environment
from coil_tf.logs.log import End, starts_of


def export_to_minari(dataset: StoredEpisodes, dataset_id: str) -> Any:
    if dataset.spec.cameras:
        raise CoilError(
            "has pictures, which are not exported to Minari; convert the log again without --pictures", dataset.origin
        )
    minari = import_extra("minari", "minari")
    from gymnasium import spaces

    spec, labels = dataset.spec, dataset.spec.labels
    first = labels[0] if labels and isinstance(labels[0], int) else 0
    start = first if labels == tuple(range(first, first + len(labels))) else 0
    description = "Exported by coil-tf. Where the log had no last observation, the one before it is repeated."
    if labels:
        description += f" Actions from {start} up stand for {list(labels)}."
    if spec.worded and not labels:
        description += f" Words stand as their indices in {spec.choices}."
    action_space = spaces.Discrete(len(labels), start=start) if labels else spaces.Box(*spec.float32_bounds())
    boxes: dict[str, Any] = {f.name.replace("/", "."): spaces.Box(-np.inf, np.inf, (f.size,)) for f in spec.fields}
    by_name = len(boxes) > 1 and any(field.size > 1 for field in spec.fields)
    try:
        env = make_environment(dataset.environment).env if dataset.environment else None
    except CoilError:
        env = None

    def buffers() -> Iterator[Any]:
        for observations, actions, rewards, end in _episodes(dataset):
            last = np.arange(len(actions)) == len(actions) - 1
            parts = np.split(observations, np.cumsum([field.size for field in spec.fields])[:-1], axis=1)
            yield minari.data_collector.EpisodeBuffer(
                observations=dict(zip(boxes, parts, strict=True)) if by_name else observations,
                actions=actions[:, 0].astype(np.int64) + start if labels else actions,
                rewards=rewards,
                terminations=last & (end == End.TERMINATED),
                truncations=last & (end != End.TERMINATED),
            )

    whole = spaces.Dict(boxes) if by_name else spaces.Box(-np.inf, np.inf, (spec.observation_size,))
    reference = dict(zip(("ref_min_score", "ref_max_score"), dataset.reference_scores or (), strict=False))
    try:
        with warnings.catch_warnings(action="ignore"):  # Minari asks for an author, an address and so on
            return minari.create_dataset_from_buffers(
                dataset_id, list(buffers()), env, action_space=action_space, observation_space=whole,
                description=description, **reference,
            )  # fmt: skip
    except (ValueError, TypeError) as error:
        raise CoilError(f"Minari refuses {dataset_id!r} ({error}); give an unused id such as mine/log-v0") from error


def _episodes(dataset: StoredEpisodes) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, End]]:
    if dataset.returns is None:
        raise CoilError("Minari needs rewards; convert the log again with --score or --scores-file", dataset.origin)
    returns = iter(dataset.returns)
    for block in dataset.blocks():
        assert block.final_observations is not None
        for start, length, end, final in zip(
            starts_of(block.lengths), block.lengths, block.ends, block.final_observations, strict=True
        ):
            part, score = slice(start, start + length), next(returns)
            rewards = np.append(np.zeros(length - 1), score) if block.rewards is None else block.rewards[part]
            final = block.observations[part][-1] if np.isnan(final).any() else final
            yield np.vstack([block.observations[part], final]), block.actions[part], rewards, End(end)
