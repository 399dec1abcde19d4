"""Several datasets as one log."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.data.episodes import StoredEpisodes
from coil_tf.logs.log import Block, Log


def merged_log(datasets: Sequence[StoredEpisodes]) -> Log:
    if not datasets:
        raise CoilError("there is nothing to merge; pass at least one dataset")
    first = datasets[0]
    for other in datasets:
        _check_alike(first, other)
    labels = tuple(sorted({label for dataset in datasets for label in dataset.spec.labels}))
    step_rewards = all(dataset.has_step_rewards for dataset in datasets)

    def blocks() -> Iterator[Block]:
        for dataset in datasets:
            new_index = np.array([labels.index(label) for label in dataset.spec.labels])
            for block in dataset.blocks():
                actions = new_index[block.actions.astype(int)] if labels else block.actions
                yield dataclasses.replace(block, actions=actions, rewards=block.rewards if step_rewards else None)

    log = Log(blocks, first.spec.fields, first.spec.action_names, labels)
    if not labels:
        log.bounds = np.min([d.spec.low for d in datasets], 0), np.max([d.spec.high for d in datasets], 0)
    if first.returns is not None:
        log.scores = np.concatenate([d.returns for d in datasets if d.returns is not None])
    named = [dataset for dataset in datasets if dataset.environment]
    if named and all(dataset.environment == named[0].environment for dataset in named):
        log.environment, log.reference_scores = named[0].environment, named[0].reference_scores
    elif named:
        log.notes.append("The parts name different environments, so the whole names none.")
    return log


def _check_alike(first: StoredEpisodes, other: StoredEpisodes) -> None:
    def shape(dataset: StoredEpisodes) -> tuple[object, ...]:
        spec = dataset.spec
        fields = [(field.name, field.size) for field in spec.fields] if len(spec.fields) > 1 else spec.observation_size
        actions = spec.action_names if spec.action_size > 1 else 1
        return fields, actions, {type(label) for label in spec.labels}

    if shape(first) != shape(other):
        raise CoilError(
            f"cannot merge {first.name} ({first.spec.describe()}) with {other.name} ({other.spec.describe()}); "
            "their columns must have the same names, order and kind"
        )
    if (first.returns is None) != (other.returns is None):
        raise CoilError(f"only one of {first.name} and {other.name} has returns; give the other scores")
