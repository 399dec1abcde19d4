"""Several datasets as one log."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.data.episodes import StoredEpisodes
from coil_tf.data.pictures import described
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, Category, Extras, with_starts
from coil_tf.logs.log import Block, Log
from coil_tf.schema.imputer import Rules


def merged_log(datasets: Sequence[StoredEpisodes]) -> Log:
    if not datasets:
        raise CoilError("there is nothing to merge; pass at least one dataset")
    first = datasets[0]
    for other in datasets:
        _check_alike(first, other)
    spec = _joined_spec([dataset.spec for dataset in datasets])
    step_rewards = all(dataset.has_step_rewards for dataset in datasets)

    def blocks() -> Iterator[Block]:
        for dataset in datasets:
            for block in dataset.blocks():
                actions, extras = _actions(block, dataset.spec, spec), _extras(block, dataset.spec, spec)
                rewards = block.rewards if step_rewards else None
                yield dataclasses.replace(block, actions=actions, extras=extras, rewards=rewards)

    log = Log(blocks, spec.fields, spec.action_names, spec.labels, extras=spec.extras, choices_by_name=spec.choices)
    log.spellings, log.schema, log.cameras = spec.spellings, spec.schema, spec.cameras
    log.costs, log.ends_known = all(d.costs for d in datasets), all(d.ends_known for d in datasets)
    log.warnings = list(dict.fromkeys(warning for dataset in datasets for warning in dataset.warnings))
    if not spec.labels:
        log.bounds = np.min([d.spec.low for d in datasets], 0), np.max([d.spec.high for d in datasets], 0)
    if first.returns is not None:
        log.scores = np.concatenate([d.returns for d in datasets if d.returns is not None])
    named = [dataset for dataset in datasets if dataset.environment]
    if named and all(dataset.environment == named[0].environment for dataset in named):
        log.environment, log.reference_scores = named[0].environment, named[0].reference_scores
    elif named:
        log.notes.append("The parts name different environments, so the whole names none.")
    _join_labels(log, datasets)
    return log


def _join_labels(log: Log, datasets: Sequence[StoredEpisodes]) -> None:
    if all(d.start_times for d in datasets):
        log.start_times = [time for d in datasets for time in d.start_times or ()]
    for name in dict.fromkeys(name for d in datasets for name in d.in_charge):
        log.in_charge[name] = [who for d in datasets for who in d.in_charge.get(name, [""] * len(d))]
    if all(d.terms.keys() == datasets[0].terms.keys() for d in datasets):
        log.terms = {text: np.concatenate([d.terms[text] for d in datasets]).tolist() for text in datasets[0].terms}
    log.partial_episodes = np.flatnonzero(np.concatenate([d.partial for d in datasets])).tolist()
    shares = [d.spec.schema.bridged_share for d in datasets]
    share = float(np.average(shares, weights=[d.steps for d in datasets]))
    log.schema = dataclasses.replace(log.schema, bridged_share=share)


def _joined_spec(specs: Sequence[Spec]) -> Spec:
    """With every part's labels. An extra that a part lacks is unknown there."""
    first, choices = specs[0], {}
    words: dict[str, list[str]] = collections.defaultdict(list)
    for index, name in enumerate(first.action_names):
        labels = [spec.labels_of(spec.action_names[index]) for spec in specs]
        if all(labels):
            choices[name] = tuple(sorted(set().union(*labels)))
    for category in (category for spec in specs for category in spec.extras.categories):
        words[category.name] += category.labels
    categories = tuple(Category(name, tuple(dict.fromkeys(labels))) for name, labels in words.items())
    if task := next((spec.extras.task for spec in specs if spec.extras.task), None):
        categories = tuple(task.with_labels(own.labels) if own.name == task.name else own for own in categories)
    clock = next((spec.extras.clock for spec in specs if spec.extras.clock is not None), None)
    masks = {mask.name: mask for spec in specs for mask in spec.extras.masks}
    if any(mask != masks[mask.name] for spec in specs for mask in spec.extras.masks):
        raise CoilError("cannot merge datasets whose masks are for different labels; give them the same columns")
    schema = dataclasses.replace(first.schema, rules=_joined_rules(specs))
    joined = dataclasses.replace(first, extras=Extras(categories, clock, tuple(masks.values())), schema=schema)
    if first.discrete:
        return dataclasses.replace(joined, labels=choices[first.action_names[0]])
    return dataclasses.replace(joined, choices=choices)


def _joined_rules(specs: Sequence[Spec]) -> Rules | None:
    """What is usual in any part is no outlier in the whole."""
    rules = [spec.schema.rules for spec in specs if spec.schema.rules]
    if len(rules) < len(specs):
        return None
    usual, fences = np.array([rule.usual for rule in rules]), np.array([rule.fences for rule in rules])
    usual, fences = (np.array([limits[:, 0].min(0), limits[:, 1].max(0)]) for limits in (usual, fences))
    return Rules(usual, fences, min(rule.longest_gap for rule in rules))


def _actions(block: Block, own: Spec, joined: Spec) -> np.ndarray:
    indexed = [joined.discrete or name in joined.worded for name in joined.action_names]
    return np.where(indexed, joined.encoded(block.actions, own), block.actions) if any(indexed) else block.actions


def _extras(block: Block, own: Spec, joined: Spec) -> np.ndarray:
    assert block.extras is not None
    extras = np.tile(np.array(joined.extras.absent, np.float32), (len(block.actions), 1))
    starts = {field.name: start for field, start in with_starts(joined.extras.fields)}
    if own.extras.clock is not None:
        starts[own.extras.clock] = len(joined.extras.categories)
    for field, start in with_starts(own.extras.fields):
        extras[:, starts[field.name] : starts[field.name] + field.size] = block.extras[:, start : start + field.size]
    all_labels = {category.name: category.labels for category in joined.extras.categories}
    for category in own.extras.categories:
        places = np.array([*map(all_labels[category.name].index, category.labels), UNKNOWN])  # the last is for -1
        extras[:, starts[category.name]] = places[extras[:, starts[category.name]].astype(int)]
    return extras


def _check_alike(first: StoredEpisodes, other: StoredEpisodes) -> None:
    def shape(dataset: StoredEpisodes) -> tuple[object, ...]:
        spec = dataset.spec
        fields = [(field.name, field.size) for field in spec.fields] if len(spec.fields) > 1 else spec.observation_size
        actions = spec.action_names if spec.action_size > 1 else 1
        return (
            fields,
            actions,
            {type(label) for label in spec.labels},
            [name for name in spec.worded if name in spec.choices],
        )

    if first.spec.cameras != other.spec.cameras:
        own, others = (listed(map(described, d.spec.cameras)) or "no cameras" for d in (first, other))
        raise CoilError(
            f"cannot merge {first.name} ({own}) with {other.name} ({others}); "
            "their cameras must have the same names, order and size"
        )
    if shape(first) != shape(other):
        raise CoilError(
            f"cannot merge {first.name} ({first.spec.describe()}) with {other.name} ({other.spec.describe()}); "
            "their columns must have the same names, order and kind"
        )
    if (first.returns is None) != (other.returns is None):
        raise CoilError(f"only one of {first.name} and {other.name} has returns; give the other scores")
