"""The policy's shape: what it sees, how far it plans, and its head. The plainest that serves, by the probes.

docs/how-it-works.md has what each probe gave on the benchmark logs, beside these thresholds.
"""

import dataclasses

import numpy as np

from coil_tf.appraisal import clock
from coil_tf.appraisal.probes import Probes, Split
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import flag
from coil_tf.engine import planning
from coil_tf.engine.cloning import PLAIN_SHAPE
from coil_tf.engine.planning import Plan
from coil_tf.policies.design import Design
from coil_tf.policies.shape import shape_of
from coil_tf.runs.run import load_policy

LEAST_EPISODES, LEAST_ROWS = 4, 100
HISTORIES = (2, 4, 8)
ACTION_GAIN, OUTCOME_GAIN = 0.25, 0.03  # of the error that is left; of a constant's
MOST_ERROR = 0.7  # of a constant's; a gain that leaves more is noise, as on a month of a plant
LEAST_UNEXPLAINED = 0.15  # of a constant's error; below it, there is one right action
LEAST_PERSISTENCE, LEAST_FADING = 0.55, 0.4
ENERGY_GAIN, ENERGY_GAIN_OF_A_PLAN = 0.1, 0.05
CHUNK = 16


def shaped(plan: Plan, resumed: Design | None = None) -> Plan:
    """A policy that goes on, from `--init` or in a `resumed` run, keeps its shape."""
    settings = plan.settings
    earlier = resumed or (load_policy(settings.init).design if settings.init else None)
    shape, reasons = _clock(plan, earlier, fixed=resumed is not None)
    if earlier:
        shape |= _kept(plan, earlier)
    elif settings.head and plan.method.probes:
        found, why = _probed(plan, shape.get("clock", "none"))
        shape, reasons = shape | found, reasons + why
    if any(getattr(settings, name) != value for name, value in shape.items()):
        plan = planning.plan(plan.dataset, plan.method, shape)
    _check(plan)
    return dataclasses.replace(plan, reasons=reasons + plan.reasons)


def _imitated(plan: Plan) -> np.ndarray:
    """The episodes that are cloned last: how poor operators decide is no guide."""
    finalists = plan.method.finalists(plan.dataset, plan.episodes, plan.settings)
    return plan.episodes if finalists is None or len(finalists) < LEAST_EPISODES else finalists


def _clock(plan: Plan, earlier: Design | None, fixed: bool) -> tuple[Json, list[str]]:
    given = plan.settings.clock
    if plan.dataset.spec.extras.clock is None:
        if given not in (None, "none"):
            raise CoilError("is not cut by the clock, which --clock needs; pass --episode-every", plan.dataset.origin)
        return {}, []
    if given:
        return {"clock": given}, []
    known = earlier.inputs.clock if earlier else "none"
    chosen = (
        known
        if fixed
        else max(known, clock.helpful_clock(plan.dataset, _imitated(plan)), key=list(clock.SENTENCES).index)
    )
    return {"clock": chosen}, [clock.SENTENCES[chosen]]


def _kept(plan: Plan, earlier: Design) -> Json:
    shape, settings = shape_of(earlier), plan.settings
    for name, own in shape.items():
        if settings.head is None and own != PLAIN_SHAPE[name]:
            raise CoilError(f"has {flag(name)} {own}, which only cloning can train; use coil or bc", settings.init)
        if plan.method.request.get(name) not in (None, own):
            raise CoilError(f"has {flag(name)} {own}, which --init keeps; leave the option out", settings.init)
    return shape if settings.head else {}


def _probed(plan: Plan, clock_inputs: str) -> tuple[Json, list[str]]:
    spec, given = plan.dataset.spec, plan.method.request.given
    if len(plan.episodes) < LEAST_EPISODES or set(PLAIN_SHAPE) <= set(given):
        return {}, []
    probes = Probes(plan.dataset, clock_inputs)
    split = probes.split(_imitated(plan))
    if min(len(split.fitted), len(split.judged)) < LEAST_ROWS:
        return {}, []
    history, reasons = given.get("history", 1), []
    if "history" not in given and spec.observation_size:
        history, reason = _history(probes, split, plan.episodes)
        reasons.append(reason)
    shape = {"history": history}
    wants_gaussian = given.get("head") == "gaussian" or {"loss", "std"} & set(given)
    if _can_plan(plan) and not wants_gaussian:
        found, reason = _head(probes, split, history)
        shape |= found
        reasons += [] if "head" in given else [reason]
    return shape, [f"It {', and '.join(reasons)}."] if reasons else []


def _history(probes: Probes, split: Split, episodes: np.ndarray) -> tuple[int, str]:
    """A past that predicts the actions alone may only tell the last action, and copying that acts badly."""
    first = lowest = probes.action_error(split, 1)
    best, why = 1, "do not help to predict held-out actions"
    for history in HISTORIES:
        error = probes.action_error(split, history)
        if error > min((1 - ACTION_GAIN) * lowest, MOST_ERROR) or lowest < LEAST_UNEXPLAINED / 2:
            continue
        shorter, longer = (probes.outcome_errors(probes.split(episodes), own) for own in (best, history))
        if ((shorter - longer > OUTCOME_GAIN) & (longer < np.minimum((1 - ACTION_GAIN) * shorter, MOST_ERROR))).any():
            best, lowest = history, error
        else:
            why = "tell of the operator's habits, but not of what happens next"
    if best == 1:
        return 1, f"sees one observation, as earlier ones {why}"
    return best, f"sees {best} observations, which cut the error on held-out actions by {1 - lowest / first:.0%}"


def _head(probes: Probes, split: Split, history: int) -> tuple[Json, str]:
    """A choice that is held for some steps and then fades is a plan. One that never fades is who was in charge."""
    plain: tuple[Json, str] = {}, "takes one action at a time from a Gaussian, which fits the held-out ones"
    if probes.action_error(split, history) < LEAST_UNEXPLAINED:
        return plain
    near, far = probes.persistence(split, history)
    if near > LEAST_PERSISTENCE and near - far > LEAST_FADING:
        own, _, gaussian = probes.energy_scores(split, history, CHUNK // 2)
        if own < (1 - ENERGY_GAIN_OF_A_PLAN) * gaussian:
            why = f"the log holds to one of several courses (energy score {1 - own / gaussian:.0%} better)"
            return {"head": "flow", "chunk": CHUNK}, f"plans {CHUNK} steps with a flow, as {why}"
    own, gaussian, _ = probes.energy_scores(split, history, 1)
    if own < (1 - ENERGY_GAIN) * gaussian and not probes.has_choices:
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
                f"has only choices, or words or masks among its actions, which a plan cannot hold; {cure}", source
            )
        if settings.std == "learned":
            raise CoilError("--std learned is for a Gaussian over one step; leave it out")
    if (settings.history or 1) > 1 and not plan.dataset.spec.observation_size:
        raise CoilError("has only pictures, of which a policy sees the newest; leave out --history", source)
