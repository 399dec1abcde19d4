"""Whether a policy leaves the states in which the demonstrator paused, and which the log always leaves.

Its first action does not tell: a policy may twitch, and then settle beside the start. So it acts for a while in a
linear model of how the log's own departures moved the observations.
"""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.pauses import find_pauses
from coil_tf.engine import measuring, windows
from coil_tf.policies.actor import Actor
from coil_tf.policies.heads.rotating import written_like

MOST_PAUSES, MOST_PICTURES = 200, 32
FITTED_STEPS, RIDGE = 8, 1e-4
ROLLOUT_STEPS, JUDGED_STEPS = 40, 10
STEPS_AHEAD, LEAST_PROGRESS = 3, 0.5  # it must end half as far away as the log is 3 steps after departing


def stalled_share(actor: Actor, dataset: Dataset) -> float | None:
    """Return the share of the log's pauses that the policy does not get away from, or None without any."""
    if actor.spec.worded or not (pauses := find_pauses(dataset)):
        return None
    spec, size = dataset.spec, dataset.spec.observation_size
    some = slice(None, None, 1 + len(pauses.starts) // (MOST_PICTURES if dataset.pictures else MOST_PAUSES))
    starts, onward = pauses.starts[some], windows.onward(dataset, pauses.departures[some], FITTED_STEPS)
    rest, later = dataset.rows.read(starts), dataset.rows.read(onward.ravel()).reshape(*onward.shape, -1)
    held, radii = (
        spec.decoded(rest[:, spec.input_size : -1]),
        np.where(spec.action_radius > 0, spec.action_radius, np.inf),
    )

    def change(actions: dict[str, np.ndarray]) -> np.ndarray:
        own = written_like(actor.design.head, actions, held)
        return np.asarray(np.column_stack([own[name] - held[name] for name in held]) / radii)

    logged = np.stack([change(spec.decoded(step[:, spec.input_size : -1])) for step in later.swapaxes(0, 1)], 1)
    moved = later[..., :size] - rest[:, None, :size]
    gains, model = measuring.gains(dataset), _fit(np.concatenate([moved, logged], 2)[:, :-1], moved[:, 1:])
    # Pictures cannot be predicted, so with those only the first action is judged.
    steps, ahead = (1, 0) if dataset.pictures else (ROLLOUT_STEPS, STEPS_AHEAD)
    pictures = windows.pictures_of(dataset, (starts + onward[:, 0]) // 2, actor.design.vision.frames)
    rows, progress = rest[:, : spec.input_size].copy(), []
    recent = [np.column_stack([rows[:, :size], np.ones(len(rows), np.float32)])] * actor.design.inputs.history
    for _ in range(steps):
        taken = change(actor.answers(rows, np.hstack(recent[1:]) if recent[1:] else None, pictures)["actions"])
        away = rows[:, :size] - rest[:, :size]
        progress += [_ratio(taken, logged[:, ahead]), _ratio(away * gains, moved[:, ahead + 1] * gains)]
        following = rest[:, :size] + np.hstack([away, taken]) @ model
        rows[:, :size] = following.clip(dataset.columns["min"][:size], dataset.columns["max"][:size])
        recent = [np.column_stack([rows[:, :size], recent[0][:, -1]]), *recent[:-1]]
    return float(np.mean(np.max(progress[-2 * JUDGED_STEPS :], axis=0) < LEAST_PROGRESS))


def _ratio(own: np.ndarray, logged: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(own, axis=1) / (np.linalg.norm(logged, axis=1) + 1e-12))


def _fit(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the ridge regression, through the origin, of [pauses, steps, columns] arrays."""
    inputs, targets = (np.concatenate(own).astype(np.float64) for own in (inputs, targets))
    products = inputs.T @ inputs
    return np.linalg.solve(products + np.diag(RIDGE * products.diagonal() + 1e-12), inputs.T @ targets)
