"""What a policy that went on from an earlier run has lost under that run's conditions."""

from contextlib import ExitStack

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import number
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import tested_rows
from coil_tf.engine.seen import Seen
from coil_tf.evaluation.checks import constant_action, episode_errors
from coil_tf.logs.packing import scratch_folder
from coil_tf.policies.actor import Actor
from coil_tf.prediction.aligning import align
from coil_tf.prediction.new_log import NewLog
from coil_tf.runs.resuming import same_dataset
from coil_tf.runs.run import Run, actor_and_run
from coil_tf.verdict.comparison import clear_lead
from coil_tf.verdict.estimate import MOST_UNSUPPORTED, obstacle
from coil_tf.verdict.evidence import least_gain
from coil_tf.verdict.fitted import evaluate_on_log

MOST_ERROR_GROWTH = 1.5  # of the root of the squared action error
MOST_EPISODES = 50


def check_forgetting(actor: Actor, init: str) -> Json:
    """Return a finding on the log of the run that `init` names: whether the policy is `worse` there, and a sentence."""
    with ExitStack() as stack:
        try:
            if (earlier := actor_and_run(init)[1]) is None:
                raise CoilError("only a run knows its log")
            old = same_dataset(earlier, None, {})
            log = align(NewLog(old.origin, old), actor, scratch_folder(stack)).dataset
        except CoilError:
            unknown = "The log of --init is gone or has other columns, so what got worse there was not checked."
            return {"worse": None, "sentence": unknown}
        where, loss = f"On the earlier run's log, {old.name}", _loss(earlier, old, actor, log)
        if loss is None:
            return {"worse": False, "sentence": f"{where}, it is not clearly worse than that run."}
        cure = "Train on both logs together to keep both."
        changed = _most_changed_action(earlier.actor, old, actor, log)
        return {"worse": True, "sentence": f"{where}, {loss}; {changed} has changed most. {cure}"}


def _loss(earlier: Run, old: Dataset, actor: Actor, log: Dataset) -> str | None:
    """Say how the policy is worse on the `old` log, which `log` has in its own columns."""
    episodes = np.arange(len(old))
    if old.returns is not None and not obstacle(old, episodes):
        before, now = evaluate_on_log(earlier.actor, old, episodes), evaluate_on_log(actor, log, episodes)
        if now.unsupported > MOST_UNSUPPORTED >= before.unsupported:
            return f"{now.unsupported:.0%} of its actions are now unlike any that were logged"
        lost = clear_lead(before.gains, now.gains, least_gain(old.returns))
        return None if lost is None else f"its {earlier.outcome.noun} is about {number(lost)} an episode worse"
    good = earlier.episodes.get("finalists", episodes)[:MOST_EPISODES]
    error_before, error_now = (
        episode_errors(policy, own, good, constant_action(own, good))[0].mean() ** 0.5
        for policy, own in ((earlier.actor, old), (actor, log))
    )
    growth = error_now / max(error_before, 1e-3)
    return f"its action error is {growth:.1f} times as large" if growth > MOST_ERROR_GROWTH else None


def _most_changed_action(earlier: Actor, old: Dataset, actor: Actor, log: Dataset) -> str:
    rows = tested_rows(old, np.arange(len(old)))
    rows = rows[:: 1 + len(rows) // 256]
    before = earlier.answers(*Seen.at(earlier, old, rows))["actions"]
    now = actor.answers(*Seen.at(actor, log, rows))["actions"]
    changes = {}
    for index, (name, own) in enumerate(now.items()):
        then = before.get(name, own)
        if actor.spec.labels_of(name):
            changes[name] = np.mean(own != then)
        else:
            changes[name] = np.abs(own - then).mean() / (actor.spec.action_radius[index] or 1)
    return max(changes, key=changes.__getitem__)
