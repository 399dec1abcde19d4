"""Pauses in demonstrations: steps at which nothing changes, until the demonstrator moves on unprompted.

A policy sees the same at every step of a pause. If it imitated them all, it would stay there for ever. Waiting for
something that the observation shows is no pause, since there the observation changes before the action does.
"""

import copy
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from coil_tf.data.episodes import StoredEpisodes
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import with_starts
from coil_tf.logs.log import spans

SHORTEST = 4  # steps
TAUGHT_ROWS = 4  # of each pause
STILL, LEFT = 0.1, 0.5  # of a column's typical move in one step
UNUSED = 0.002  # of the usual range in its vector: a part that seldom goes further in an episode only creeps
NOISE_REACH = 5.0  # in standard deviations
FLICKER_SHARE, FLICKER_RATIO = 0.05, 3.0  # a column that often changes, but strays little further than in one step
PICTURE_BLOCKS, GREY_LEVELS = 12, 8.0  # along a side; the least change of a block that counts
SURVEYED_EPISODES, SURVEYED_STEPS, SURVEYED_PICTURES = 40, 1000, 300
LEAST_EPISODES = 0.2  # the share that must pause, for it to be a habit and no chance
MOST_MIDWAY = 0.5  # of the steps: a process that stands still for more is held there on purpose
SAME_PLACE, MOST_PLACES = 0.25, 500  # in standard deviations of each column

SomeEpisodes = TypeVar("SomeEpisodes", bound=StoredEpisodes)


@dataclass(frozen=True)
class Pauses:
    """Rows of a dataset. Each pause lasts from its start up to the row at which the demonstrator sets off."""

    starts: np.ndarray
    departures: np.ndarray
    idle_rows: np.ndarray  # those of the pauses, and of rests at an episode's end in a state that episodes start from


class _Rest(NamedTuple):
    """Successive rows with the same observation."""

    start: int
    last: int
    is_first: bool
    is_final: bool
    state: np.ndarray
    wobble: np.ndarray  # how far each action strays at its beginning
    change: np.ndarray  # how far each action has moved by its last row
    pays: bool  # its rewards are above those of the rest of the episode


def find_pauses(dataset: StoredEpisodes) -> Pauses | None:
    """Return the pauses, if many episodes have some. Plants may wait on the clock, and choices have no standstill."""
    spec = dataset.spec
    if spec.extras.clock is not None or dataset.costs or len(spec.as_amounts().choice_names) == spec.action_size:
        return None
    episodes = np.flatnonzero(dataset.lengths > 2 * SHORTEST)
    if not len(episodes):
        return None
    surveyed = episodes[:: -(-len(episodes) // SURVEYED_EPISODES)]
    most = SURVEYED_PICTURES if dataset.pictures else SURVEYED_STEPS
    samples = [_read(dataset, episode, most) for episode in surveyed]
    still, left = _tolerances([sample.states for sample in samples], spec)
    rests = [_rests(sample, still, left) for sample in samples]
    if not any(rests):
        return None
    wobble = np.quantile([rest.wobble for own in rests for rest in own], 0.75, axis=0)
    least_change = np.maximum(3 * wobble, STILL * _typical_moves([sample.actions for sample in samples]))

    def is_pause(rest: _Rest) -> bool:
        return not rest.is_final and not rest.pays and bool((rest.change > least_change).any())

    if np.mean([any(map(is_pause, own)) for own in rests]) < LEAST_EPISODES:
        return None
    found = [rest for episode in episodes.tolist() for rest in _rests(_read(dataset, episode), still, left)]
    return _settle(dataset, [rest for rest in found if is_pause(rest)], [rest for rest in found if rest.is_final])


def without_pauses(dataset: SomeEpisodes, pauses: Pauses) -> SomeEpisodes:
    """Return the episodes for training. A few rows of each pause are taught its departure, and the rest nothing."""
    shares = np.linspace(0, 1, TAUGHT_ROWS, endpoint=False)
    taught = pauses.starts[:, None] + ((pauses.departures - pauses.starts)[:, None] * shares).astype(int)
    other = _leaving_out(dataset, np.setdiff1d(pauses.idle_rows, taught))
    other.idle_rows = pauses.idle_rows
    return other


def for_checks(dataset: SomeEpisodes) -> SomeEpisodes:
    """Return the episodes with no idle row among those whose action a policy should predict."""
    return _leaving_out(dataset, dataset.idle_rows)


def _leaving_out(dataset: SomeEpisodes, rows: np.ndarray) -> SomeEpisodes:
    other = copy.copy(dataset)
    other.unacted_rows = np.union1d(dataset.unacted_rows, rows)
    vars(other)["_original"] = dataset  # a temporary folder lives as long as the dataset that made it
    return other


def _settle(dataset: StoredEpisodes, pauses: list[_Rest], finals: list[_Rest]) -> Pauses | None:
    """A state in which episodes come to rest is one to stay in, unless episodes also start from it."""
    reach = SAME_PLACE * dataset.columns["std"][: dataset.spec.input_size] + 1e-9
    first, midway = [rest for rest in pauses if rest.is_first], [rest for rest in pauses if not rest.is_first]
    if sum(rest.last - rest.start for rest in midway) > MOST_MIDWAY * dataset.steps:
        midway = []
    size = dataset.spec.input_size if dataset.spec.observation_size else 0
    at_start = _are_near(finals, first, reach[:size])
    goals = [rest for rest, near in zip(finals, at_start, strict=True) if not near]
    at_goal = _are_near(midway, goals, reach[:size])
    kept = sorted(first + [rest for rest, near in zip(midway, at_goal, strict=True) if not near], key=lambda r: r.start)
    if not kept:
        return None
    idle = [(rest.start, rest.last - rest.start) for rest in kept]
    idle += [(rest.start + 1, rest.last - rest.start) for rest, near in zip(finals, at_start, strict=True) if near]
    starts, departures = np.array([(rest.start, rest.last) for rest in kept]).T
    return Pauses(starts, departures, np.sort(spans(*np.array(idle).T)))


def _are_near(rests: list[_Rest], others: list[_Rest], reach: np.ndarray) -> list[bool]:
    """Return for each rest whether its numbers are within reach of another's. Pictures alone are not compared."""
    if not others or not len(reach):
        return [False] * len(rests)
    places = np.array([rest.state[: len(reach)] for rest in others[:: 1 + len(others) // MOST_PLACES]])
    return [bool((np.abs(places - rest.state[: len(reach)]) <= reach).all(1).any()) for rest in rests]


class _Steps(NamedTuple):
    offset: int
    states: np.ndarray  # the inputs, and then the grey levels of any pictures' blocks
    actions: np.ndarray
    rewards: np.ndarray


def _read(dataset: StoredEpisodes, episode: int, most: int | None = None) -> _Steps:
    rows, size = dataset.rows_of(np.array([episode]))[:most], dataset.spec.input_size
    values = dataset.rows.read(rows)
    states = values[:, :size]
    if dataset.pictures:
        parts = (dataset.pictures.read(part) for part in np.array_split(rows, 1 + len(rows) // 128))
        states = np.hstack([states, np.vstack([np.hstack([_blocks(own) for own in part]) for part in parts])])
    return _Steps(int(rows[0]), states, values[:, size:-1], values[:, -1])


def _blocks(pictures: np.ndarray) -> np.ndarray:
    """Return the mean of each channel in each block of a coarse grid."""
    for axis in (1, 2):
        side = pictures.shape[axis]
        edges = np.arange(0, side, max(1, side // PICTURE_BLOCKS))
        widths = np.diff(edges, append=side).astype(np.float32).reshape(-1, *[1] * (3 - axis))
        pictures = np.add.reduceat(pictures, edges, axis, np.float32) / widths
    return pictures.reshape(len(pictures), -1)


def _typical_moves(episodes: list[np.ndarray]) -> np.ndarray:
    """Return each column's mean move in one step, weighted by its size, so that steps at rest do not count."""
    moves = np.abs(np.vstack([np.diff(own, axis=0) for own in episodes]), dtype=np.float64)
    return np.asarray(np.square(moves).sum(0) / np.maximum(moves.sum(0), 1e-30))


def _tolerances(episodes: list[np.ndarray], spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each column may move while it is still, and how far it must move to have left."""
    moves, bends = (np.vstack([np.diff(own, order, axis=0) for own in episodes]).astype(float) for order in (1, 2))
    # For white noise, the lower quartile of the second differences' size is 0.78 standard deviations.
    noise = NOISE_REACH * np.quantile(np.abs(bends), 0.25, axis=0) / 0.78
    strays = 2 * np.mean([own.var(0, dtype=np.float64) for own in episodes], axis=0)
    flickers = ((moves != 0).mean(0) > FLICKER_SHARE) & (strays < FLICKER_RATIO * np.square(moves).mean(0))
    noise[flickers] = np.inf
    ranges, travels = np.ptp(np.vstack(episodes), axis=0), np.median([np.ptp(own, axis=0) for own in episodes], axis=0)
    for field, start in with_starts(spec.fields):
        own = slice(start, start + field.size)
        least = UNUSED * np.median(ranges[own])
        noise[own] = np.maximum(noise[own], least * (travels[own] < least))
    noise[spec.input_size :] = np.maximum(noise[spec.input_size :], GREY_LEVELS)
    typical = _typical_moves(episodes)
    return np.maximum(STILL * typical, noise), np.maximum(LEFT * typical, noise)


def _rests(steps: _Steps, still: np.ndarray, left: np.ndarray) -> list[_Rest]:
    states, count = steps.states, len(steps.states)
    shifted = [states[shift : count - SHORTEST + 1 + shift] for shift in range(SHORTEST)]
    is_still = (np.maximum.reduce(shifted) - np.minimum.reduce(shifted) <= still).all(1)
    rests, stop = [], 0
    for start in np.flatnonzero(is_still).tolist():
        if start < stop:
            continue
        state = states[start : start + SHORTEST].mean(0, np.float64)
        stop = _first_beyond(states, start + SHORTEST, state, left)
        early = steps.actions[start : start + SHORTEST - 1]
        held = np.median(early, axis=0)
        wobble, change = np.abs(early - held).max(0), np.abs(steps.actions[stop - 1] - held)
        pays = (
            stop < count and steps.rewards[start:stop].mean(dtype=float) > steps.rewards[stop:].mean(dtype=float) + 1e-6
        )
        first, last = steps.offset + start, steps.offset + stop - 1
        rests.append(_Rest(first, last, start < SHORTEST, stop == count, state, wobble, change, bool(pays)))
    return rests


def _first_beyond(states: np.ndarray, start: int, state: np.ndarray, reach: np.ndarray) -> int:
    """Return the first row from `start` on that lies out of the state's reach, or the number of rows."""
    for first in range(start, len(states), 64):
        beyond = (np.abs(states[first : first + 64] - state) > reach).any(1)
        if beyond.any():
            return first + int(beyond.argmax())
    return len(states)
