"""All that a verdict rests on."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.pauses import for_checks
from coil_tf.data.summary import mean_of_best
from coil_tf.engine.planning import Plan
from coil_tf.hyperparameters import DEFAULT
from coil_tf.policies.actor import Actor
from coil_tf.recipe.ranking import Ranking, rank_episodes
from coil_tf.recordings.findings import check_recordings
from coil_tf.validation.log_checks import Finding, check_log
from coil_tf.verdict.coverage import Uncovered, uncovered
from coil_tf.verdict.estimate import Estimated, estimate_return, standard_error
from coil_tf.verdict.imitation import Imitation, measure_imitation
from coil_tf.verdict.totals import open_loop_runaways

# A gain matters from these shares of the standard deviation of the log's returns, and of their mean size.
LEAST_GAIN_IN_SPREADS, LEAST_GAIN_IN_SIZES = 0.05, 0.005


@dataclass(frozen=True)
class Evidence:
    episodes: int
    steps: int
    missing_share: float  # of the rows, which lack an action or a reading
    faults: tuple[Finding, ...]  # of the log, that harm a policy
    estimated: Estimated
    imitation: Imitation | None  # only where rewards say nothing of the policy
    least_gain: float = 0.0  # over the log's mean return, that matters
    chance: float = 0.0  # the standard error of that mean
    best_gain: float = 0.0  # that of the log's best hundredth of the episodes
    lead: float | None = None  # the judge's over the log's own behaviour, where chance may give 1
    optimised: bool = False  # in the twin, whose other members confirmed a gain
    loops: int = 0
    cloned_all: bool = False  # that also errs most on the poor episodes, if they are erratic
    uncovered: tuple[Uncovered, ...] | None = None  # None where no episodes were chosen
    recordings: Json | None = None

    def to_json(self) -> Json:
        parts = asdict(self) | (self.recordings or {})
        del parts["recordings"]
        return parts | {"faults": [fault.to_json() for fault in self.faults], "estimated": self.estimated.to_json()}


def gather_evidence(
    folder: Path, actor: Actor, plan: Plan, cloned: np.ndarray | None, ranking: Ranking | None, findings: Json
) -> Evidence:
    """`cloned` are the episodes that were imitated last. A method that made no `ranking` gets one here."""
    dataset, episodes = for_checks(plan.dataset), np.union1d(plan.episodes, plan.held_out)
    if ranking is None and dataset.returns is not None:
        ranking = rank_episodes(dataset, plan.episodes, DEFAULT, None)
    good, held_out = ranking.elite if ranking else plan.episodes, plan.held_out
    if ranking and len(good) < len(plan.episodes):
        held_out = held_out[ranking.returns[held_out] >= np.median(ranking.returns[good])]

    faults = tuple(finding for finding in check_log(dataset, whole=plan.current is None) if finding.harmful)
    estimated = estimate_return(folder, actor, findings, dataset, episodes)
    returns = np.zeros(len(dataset)) if dataset.returns is None else dataset.returns
    are_alike = bool(ranking and ranking.by_goal) or not np.ptp(returns[episodes])
    by_imitation = are_alike or not (estimated.fitted or estimated.by_twin)
    outside = uncovered(dataset, cloned, episodes, ranking.disturbances) if ranking and cloned is not None else None
    if not by_imitation and ranking and ranking.disturbances.all():
        estimated = replace(estimated, runaway=estimated.runaway or open_loop_runaways(actor, dataset, episodes))
    return Evidence(
        episodes=len(episodes),
        steps=int(dataset.lengths[episodes].sum()),
        missing_share=max(
            (len(dataset.unacted_rows) - len(dataset.idle_rows)) / dataset.steps, dataset.spec.schema.bridged_share or 0
        ),
        faults=faults,
        estimated=estimated,
        imitation=measure_imitation(actor, dataset, plan.episodes, held_out, ranking) if by_imitation else None,
        least_gain=least_gain(returns[episodes]),
        chance=standard_error(returns[episodes]),
        best_gain=mean_of_best(returns[episodes]) - float(returns[episodes].mean()),
        lead=findings.get("judge", {}).get("lead_over_log"),
        optimised=bool(findings.get("twin", {}).get("kept")),
        loops=findings.get("loops", {}).get("left", 0),
        cloned_all=cloned is not None and len(cloned) == len(plan.episodes),
        uncovered=outside,
        recordings=check_recordings(actor, dataset, good, held_out),
    )


def least_gain(returns: np.ndarray) -> float:
    """Return the least difference between two mean returns that matters."""
    return float(max(LEAST_GAIN_IN_SPREADS * returns.std(), LEAST_GAIN_IN_SIZES * abs(returns.mean())))
