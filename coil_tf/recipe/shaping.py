"""The policy's shape: its clock, its history, its head and its action chunk. The plainest that serves."""

import dataclasses
import logging
from functools import partial

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import flag
from coil_tf.base.text import counted
from coil_tf.data.dataset import Dataset
from coil_tf.data.motion import places_datasets
from coil_tf.data.pauses import find_pauses, without_pauses
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.diagnostics.features import LEAST_ROWS
from coil_tf.diagnostics.held_out import HeldOutTests, error_with_clock
from coil_tf.diagnostics.regression import FOLDS
from coil_tf.engine import planning
from coil_tf.engine.cloning import PLAIN_SHAPE
from coil_tf.engine.planning import Plan
from coil_tf.engine.rotations import find_rotations, without_jumps
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.policies.design import Design
from coil_tf.policies.shape import shape_of
from coil_tf.recipe.ranking import goal_reached
from coil_tf.runs.run import load_policy

logger = logging.getLogger(__name__)

CLOCKS = {
    "none": "The time is no input: it does not help to predict the actions of held-out episodes.",
    "day": "The time of day is an input: it helps to predict the actions of held-out episodes.",
    "week": "The time of day and of week are inputs: they help to predict the actions of held-out episodes.",
}


def choose_shape(plan: Plan, resumed: Design | None = None) -> Plan:
    """A policy that goes on, from `--init` or in a `resumed` run, keeps its shape."""
    logged = plan.dataset
    plan, of_pauses = _passing_over_pauses(plan)
    settings = plan.settings
    earlier = resumed or (load_policy(settings.init).design if settings.init else None)
    shape, reasons = _clock(plan, earlier, fixed=resumed is not None)
    if earlier:
        shape |= _kept(plan, earlier)
    elif settings.head and plan.method.chooses_shape:
        found, why = _tested(plan, logged, shape.get("clock", "none"))
        shape, reasons = shape | found, reasons + why
    frames = earlier.vision.frames if earlier else _given_frames(plan)
    if not earlier and settings.head and plan.method.chooses_shape and _needs_motion(plan):
        shape, frames = shape | {"history": max(2, shape.get("history", 1))}, 2
        reasons.append("It sees the last 2 pictures: how things move in them helps to predict held-out actions.")
    if any(getattr(settings, name) != value for name, value in shape.items()):
        plan = planning.plan(plan.dataset, plan.method, shape, plan.current)
    _check(plan)
    reasons += [] if earlier else _of_rotations(plan)
    return dataclasses.replace(plan, reasons=of_pauses + reasons + plan.reasons, frames=frames)


def _of_rotations(plan: Plan) -> list[str]:
    if not (rotations := find_rotations(plan.dataset)):
        return []
    found = f"The log has {rotations.describe(plan.dataset.spec)}"
    if plan.method.chooses_shape:
        return [f"{found}. The policy learns each rotation, however it is written."]
    if rotations.jump:
        logger.warning("%s. Only the default recipe, with coil or bc, allows for their jumps in value.", found)
    return []


def _passing_over_pauses(plan: Plan) -> tuple[Plan, list[str]]:
    if not plan.method.chooses_shape or not (pauses := find_pauses(plan.dataset)):
        return plan, []
    reason = (
        f"The log stands still in {counted(len(pauses.starts), 'pause')} that nothing in view ends "
        f"({len(pauses.idle_rows) / plan.dataset.steps:.0%} of its steps). The policy learns to move on at once there."
    )
    return dataclasses.replace(plan, dataset=without_pauses(plan.dataset, pauses)), [reason]


def _imitated(plan: Plan) -> np.ndarray:
    """Return the episodes that are cloned last, if they are enough: how poor operators decide is no guide."""
    elite = plan.method.cloned_last(plan.dataset, plan.episodes, plan.settings)
    if elite is None or len(elite) <= FOLDS or plan.dataset.lengths[elite].sum() < plan.method.hyper.least_rows:
        return plan.episodes
    return elite


def _clock(plan: Plan, earlier: Design | None, fixed: bool) -> tuple[Json, list[str]]:
    given = plan.settings.clock
    if plan.dataset.spec.extras.clock is None:
        if given not in (None, "none"):
            raise CoilError("is not cut by the clock, which --clock needs; pass --episode-every", plan.dataset.origin)
        return {}, []
    if given:
        return {"clock": given}, []
    chosen = earlier.inputs.clock if earlier else "none"
    if not fixed:
        chosen = max(chosen, _helpful_clock(plan), key=list(CLOCKS).index)
    return {"clock": chosen}, [CLOCKS[chosen]]


def _helpful_clock(plan: Plan) -> str:
    errors, best = {clock: error_with_clock(plan.dataset, _imitated(plan), clock) for clock in CLOCKS}, "none"
    for clock, error in errors.items():
        if error < (1 - plan.method.hyper.input_gain) * errors[best]:
            best = clock
    return best


def _kept(plan: Plan, earlier: Design) -> Json:
    shape, settings = shape_of(earlier), plan.settings
    for name, own in shape.items():
        if settings.head is None and own != PLAIN_SHAPE[name]:
            raise CoilError(f"has {flag(name)} {own}, which only cloning can train; use coil or bc", settings.init)
        if plan.method.request.get(name) not in (None, own):
            raise CoilError(f"has {flag(name)} {own}, which --init keeps; leave the option out", settings.init)
    return shape if settings.head else {}


def _tested(plan: Plan, logged: Dataset, clock: str) -> tuple[Json, list[str]]:
    """Actions are tested as they will be taught, and their outcomes as they were `logged`, with any pauses."""
    dataset, given, hyper = plan.dataset, plan.method.request.given, plan.method.hyper
    if len(plan.episodes) <= FOLDS or set(PLAIN_SHAPE) <= set(given):
        return {}, []
    rotations = find_rotations(dataset)
    tests = HeldOutTests(without_jumps(dataset, rotations), _imitated(plan), clock)
    if len(tests.rows) < LEAST_ROWS:
        return {}, []
    history, reasons = given.get("history", 1), []
    if "history" not in given and dataset.spec.observation_size:
        history, reason = _history(plan, without_jumps(logged, rotations), tests, clock)
        reasons.append(reason)
    shape = {"history": history}
    # A process with a reward a step needs feedback at each step, and the critics tell its ways of acting apart.
    is_process = dataset.has_step_rewards and goal_reached(dataset, plan.episodes, hyper) is None
    wants_gaussian = given.get("head") == "gaussian" or {"loss", "std"} & set(given)
    if _can_plan(plan) and not wants_gaussian and not is_process:
        found, reason = _head(tests, history, bool(dataset.spec.choices), hyper)
        shape |= found
        reasons += [] if "head" in given else [reason]
    return shape, [f"It {', and '.join(reasons)}."] if reasons else []


def _history(plan: Plan, dataset: Dataset, imitated: HeldOutTests, clock: str) -> tuple[int, str]:
    """A past that predicts the actions alone may only tell the last action, and copying that acts badly."""
    hyper = plan.method.hyper
    helps = partial(_helps, hyper)
    first = lowest = imitated.action_error(1)
    best, why = 1, "do not help to predict held-out actions"
    for history in hyper.histories:
        if not helps(lowest, error := imitated.action_error(history)):
            continue
        everything = HeldOutTests(dataset, plan.episodes, clock)
        disturbances = find_disturbances(dataset, plan.episodes, hyper.controlled_gain)
        if helps(everything.outcome_errors(best, disturbances), everything.outcome_errors(history, disturbances)):
            best, lowest = history, error
        else:
            why = "tell of the operator's habits, but not of what happens next"
    if best == 1:
        return 1, f"sees one observation, as earlier ones {why}"
    return best, f"sees {best} observations, which cut the error on held-out actions by {1 - lowest / first:.0%}"


def _given_frames(plan: Plan) -> int:
    return int(plan.method.request.get("history") or 1) if plan.dataset.pictures else 1


def _needs_motion(plan: Plan) -> bool:
    """Return whether the moves of what stands out in the pictures help to predict held-out actions."""
    if not plan.dataset.pictures or plan.method.request.get("history"):
        return False
    still, moving = places_datasets(plan.dataset, _imitated(plan))
    if len(still) <= FOLDS or still.steps - 2 * len(still) < LEAST_ROWS:
        return False
    errors = (HeldOutTests(own, np.arange(len(own)), "none").action_error(1) for own in (still, moving))
    return _helps(plan.method.hyper, *errors)


def _helps(hyper: Hyperparameters, without: np.ndarray | float, with_it: np.ndarray | float) -> bool:
    bar = np.minimum((1 - hyper.input_gain) * without, hyper.most_error)
    return bool(np.any((with_it < bar) & (without > hyper.least_error)))


def _head(tests: HeldOutTests, history: int, has_choices: bool, hyper: Hyperparameters) -> tuple[Json, str]:
    """Residuals that last for some steps and then fade call for action chunks. Those that stay mark an operator."""
    plain: tuple[Json, str] = {}, "takes one action at a time from a Gaussian, which fits the held-out ones"
    if tests.action_error(history) < 2 * hyper.least_error:
        return plain
    near, far = tests.persistence(history)
    if near - max(far, 0) > hyper.least_persistence:
        own, _, gaussian = tests.energy_scores(history, hyper.chunk // 2)
        if own < (1 - hyper.energy_gain / 2) * gaussian:
            why = f"the log holds to one of several courses (energy score {1 - own / gaussian:.0%} better)"
            return {
                "head": "flow",
                "chunk": hyper.chunk,
            }, f"predicts chunks of {hyper.chunk} actions with a flow, as {why}"
    own, gaussian, _ = tests.energy_scores(history, 1)
    if own < (1 - hyper.energy_gain) * gaussian and not has_choices:
        why = f"several actions are right for one observation (energy score {1 - own / gaussian:.0%} better)"
        return {"head": "flow"}, f"has a flow, as {why}"
    return plain


def _can_plan(plan: Plan) -> bool:
    spec = plan.dataset.spec
    return not spec.as_amounts().choice_names and len(spec.choices) < spec.action_size


def _check(plan: Plan) -> None:
    settings, source = plan.settings, plan.dataset.origin
    if settings.head == "flow" or (settings.chunk or 1) > 1:
        if not _can_plan(plan):
            cure = "leave out --head and --chunk"
            raise CoilError(
                f"has only choices, or words or masks among its actions, which an action chunk cannot hold; {cure}",
                source,
            )
        if settings.std == "learned":
            raise CoilError("--std learned is for a Gaussian over one step; leave it out")
