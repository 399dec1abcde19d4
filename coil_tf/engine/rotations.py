"""Fitting a new policy's design to the rotations among a log's observations and actions."""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base.text import listed
from coil_tf.data.dataset import Dataset
from coil_tf.data.rotations import Angle, Quaternion, align, find_angles, find_quaternions
from coil_tf.data.spec import Spec
from coil_tf.engine import measuring, windows
from coil_tf.logs.fields import column_names
from coil_tf.policies.design import Design
from coil_tf.policies.head import Head
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.rotating import Rotating
from coil_tf.policies.heads.rotating_plan import RotatingPlan
from coil_tf.policies.inputs import PAIRS, Inputs, Products, quaternion_products
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.planning_head import PlanningHead

LEAST_STEPS = 20
MARGIN = 1.25  # of the features' bounds, since tanh never reaches its own
LEAST_RADIUS = 1e-4


@dataclass(frozen=True)
class Rotations:
    """Observed quaternions of one sign need no care, and are not among them. `Inputs` has the observed angles."""

    observed: tuple[Quaternion, ...] = ()
    quaternions: tuple[Quaternion, ...] = ()  # among the actions
    angles: tuple[Angle, ...] = ()  # likewise

    def __bool__(self) -> bool:
        return bool(self.observed or self.quaternions or self.angles)

    @property
    def jump(self) -> bool:
        """Whether the log writes like rotations with unlike numbers."""
        return bool(self.observed or self.angles or any(own.has_both_signs for own in self.quaternions))

    def describe(self, spec: Spec) -> str:
        inputs, actions = column_names(spec.fields), spec.action_names
        firsts = [(inputs, own.column) for own in self.observed] + [(actions, own.column) for own in self.quaternions]
        parts = [f"a quaternion in {names[column]} to {names[column + 3]}" for names, column in firsts]
        return listed([*parts, *(f"an angle in {actions[angle.column]}" for angle in self.angles)], 6)


def find_rotations(dataset: Dataset) -> Rotations:
    spec, rows = dataset.spec, measuring.some_rows(dataset)
    rows = rows[windows.steps_before(dataset, rows) > 0]
    if len(rows) < LEAST_STEPS:
        return Rotations()
    earlier, later = dataset.rows.read(rows - 1), dataset.rows.read(rows)
    found = find_quaternions(earlier[:, : spec.observation_size], later[:, : spec.observation_size])
    observed = tuple(own for own in found if own.has_both_signs)
    if spec.discrete or spec.worded:
        return Rotations(observed)
    actions = earlier[:, spec.input_size : -1], later[:, spec.input_size : -1]
    chosen = {spec.action_names.index(name) for name in spec.choice_names}
    quaternions = (own for own in find_quaternions(*actions) if not chosen & set(range(own.column, own.column + 4)))
    return Rotations(
        observed, tuple(quaternions), tuple(own for own in find_angles(*actions) if own.column not in chosen)
    )


def with_rotations(dataset: Dataset, design: Design, among_inputs: bool = True) -> Design:
    """Return the design with inputs and a head to which each rotation has one value, however it is written."""
    rotations = find_rotations(dataset)
    if rotations.observed and among_inputs:
        design = dataclasses.replace(design, inputs=_inputs(dataset, design.inputs, rotations.observed))
    if rotations.quaternions or rotations.angles:
        head = _head(dataset, design.head, rotations)
        design = dataclasses.replace(design, inputs=dataclasses.replace(design.inputs, spec=head.spec), head=head)
    return design


def _inputs(dataset: Dataset, inputs: Inputs, quaternions: tuple[Quaternion, ...]) -> Inputs:
    values, gain, products = dataset.rows.read(measuring.some_rows(dataset)), inputs.gain.copy(), []
    seen = None if inputs.seen is None else inputs.seen.copy()
    for quaternion in quaternions:
        own = slice(quaternion.column, quaternion.column + 4)
        logged = quaternion_products(NumpyOps(), values[:, own]).astype(np.float64)
        spread = max(float(logged.std(0).max()), LEAST_RADIUS)
        products.append(Products(tuple(range(own.start, own.stop)), tuple(logged.mean(0).tolist()), 1 / spread))
        gain[own] = 0
        if seen is not None:  # either sign is familiar, and a gap is filled with a real rotation
            reach = np.abs(seen[::2, own]).max(0)
            seen[:, own] = -reach, quaternion.reference, reach
    changed = dataclasses.replace(inputs, gain=gain, seen=seen, quaternions=tuple(products))
    return measuring.with_history(dataset, changed, inputs.history)


def _widened(spec: Spec, rotations: Rotations) -> Spec:
    """Return the spec with bounds that every rotation fits into."""
    low, high = np.array(spec.low), np.array(spec.high)
    for column, _, _ in rotations.quaternions:
        low[column : column + 4], high[column : column + 4] = -1, 1
    for column, turn, lowest in rotations.angles:
        low[column], high[column] = lowest, lowest + turn
    return dataclasses.replace(spec, low=tuple(low.tolist()), high=tuple(high.tolist()))


def _head(dataset: Dataset, plain: Head, rotations: Rotations) -> Rotating:
    head = Rotating(_widened(plain.spec, rotations), plain.to_json(), rotations.angles, rotations.quaternions)
    actions = dataset.rows.read(measuring.some_rows(dataset))[:, dataset.spec.input_size : -1]
    features = head.features(NumpyOps(), actions).astype(np.float64)
    centres, radii = (features.max(0) + features.min(0)) / 2, np.ptp(features, axis=0) / 2
    sizes = [2] * len(head.angles) + [len(PAIRS)] * len(head.quaternions)
    # One radius for each rotation, so that the loss is a distance between rotations.
    radii = np.repeat(MARGIN * np.maximum.reduceat(radii, np.cumsum(sizes) - sizes) + LEAST_RADIUS, sizes)
    head = dataclasses.replace(head, centres=tuple(centres.tolist()), radii=tuple(radii.tolist()))
    if isinstance(plain, Flow):
        head = dataclasses.replace(head, inner=_flow(plain, head, (features - centres) / radii).to_json())
    if not isinstance(plain, PlanningHead):
        return head
    return RotatingPlan(head.spec, head.inner, head.angles, head.quaternions, head.centres, head.radii, plain.chunk)


def _flow(plain: Flow, head: Rotating, features: np.ndarray) -> Flow:
    """The other columns keep their anchors and their scale."""

    def widened(values: tuple[float, ...], more: np.ndarray) -> tuple[float, ...]:
        steps = np.reshape(values, (plain.chunk, -1))[:, head.others]
        return tuple(np.hstack([steps, np.tile(more, (plain.chunk, 1))]).ravel().tolist())

    anchors = (*(plain.anchors[column] for column in head.others), *[-1] * features.shape[1])
    mean, spread = widened(plain.mean, features.mean(0)), widened(plain.spread, np.maximum(features.std(0), 0.05))
    return dataclasses.replace(plain, anchors=anchors, mean=mean, spread=spread)


def without_jumps(dataset: Dataset, rotations: Rotations) -> Dataset:
    """Return a view of the dataset for held-out tests, which would take a jump of sign for a second way to act."""
    if not rotations:
        return dataset
    view = copy.copy(dataset)
    view.spec = dataset.spec if dataset.spec.discrete else _widened(dataset.spec, rotations)
    vars(view)["rows"] = _AlignedRows(dataset, rotations)
    return view


class _AlignedRows:
    """Quaternions have one sign, and angles are turned so that they wrap where they seldom are."""

    def __init__(self, dataset: Dataset, rotations: Rotations) -> None:
        self._rows, self._rotations, self._first = dataset.rows, rotations, dataset.spec.input_size
        actions = dataset.rows.read(measuring.some_rows(dataset))[:, self._first :]
        self._means = [np.angle(np.exp(2j * np.pi * actions[:, c] / turn).mean()) for c, turn, _ in rotations.angles]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rows, name)

    def read(self, rows: np.ndarray) -> np.ndarray:
        values = np.array(self._rows.read(rows))
        actions = values[:, self._first :]
        align(values, self._rotations.observed)
        align(actions, self._rotations.quaternions)
        for (column, turn, lowest), mean in zip(self._rotations.angles, self._means, strict=True):
            actions[:, column] = lowest + (actions[:, column] + turn * (0.5 - mean / (2 * np.pi))) % turn
        return values
