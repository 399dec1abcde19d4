"""What a policy will return: by the twin where there is one, and otherwise by fitted evaluation on the log."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.twin.rollouts import MOST_STEPS, roll_out
from coil_tf.twin.storage import load_twin
from coil_tf.verdict.fitted import FittedEvaluation, evaluate_on_log
from coil_tf.verdict.totals import Term, objective_terms, runaway_actions

# An interval's parts beside its standard errors, as shares of the estimated gain over the log. They are set so that
# nine intervals in ten hold on the open logs of `benchmarks/checks.py`.
TWIN_MARGIN = 0.3
OPTIMISED_MARGIN = 0.75  # of what was gained in the twin itself, where the policy acts as the log did not
FITTED_MARGIN = 0.6  # beyond the lowest and the highest fit
# Fitted evaluation gives little credit for going beyond the log, so its interval reaches higher by this share of the
# standard deviation of the log's returns.
FITTED_HEADROOM = 0.5
MOST_UNSUPPORTED = 0.5
MOST_AUTOCORRELATION = 0.8


@dataclass(frozen=True)
class Interval:
    """An episode's return, beside the log's under the same conditions."""

    mean: float
    low: float
    high: float
    log_mean: float  # NaN for a log without rewards
    episodes: int

    @property
    def gain(self) -> float:
        return self.mean - self.log_mean

    def to_json(self) -> Json:
        logged = None if np.isnan(self.log_mean) else self.log_mean
        return {
            "return": self.mean,
            "low": self.low,
            "high": self.high,
            "episodes": self.episodes,
            "log_return": logged,
        }


@dataclass(frozen=True)
class Estimated:
    why_none: str | None = None
    by_twin: Interval | None = None
    by_log: Interval | None = None
    fitted: FittedEvaluation | None = None
    lost: float | None = None  # the share of the policy's steps in the twin that were unlike the log's
    runaway: tuple[str, ...] = ()  # actions whose running sum leaves the range of the log's
    terms: tuple[Term, ...] = ()  # of the objective, where that is a formula

    @property
    def interval(self) -> Interval | None:
        return None if self.why_none else self.by_twin or self.by_log

    @property
    def estimate(self) -> Json | None:
        method = "twin" if self.by_twin else "fitted evaluation"
        return self.interval.to_json() | {"method": method} if self.interval else None

    def to_json(self) -> Json:
        intervals = {name: own and own.to_json() for name, own in (("by_twin", self.by_twin), ("by_log", self.by_log))}
        fitted = self.fitted and {"gains": self.fitted.gains.tolist(), "unsupported": self.fitted.unsupported}
        return intervals | {"fitted": fitted, "lost": self.lost, "terms": [asdict(term) for term in self.terms]}


def estimate_return(
    folder: Path,
    actor: Actor,
    findings: Json,
    dataset: Dataset,
    episodes: np.ndarray | None = None,
    by_log: bool = True,
) -> Estimated:
    """Estimate under the conditions of some `episodes` of the run's own log, or of a newer one with its inputs.

    `by_log` is False for a log that does not say what was done in the policy's terms, which leaves only the twin.
    """
    episodes = np.arange(len(dataset)) if episodes is None else episodes
    found = _in_the_twin(folder, actor, findings, dataset, episodes)
    if why := obstacle(dataset, episodes) if by_log else "Without a twin, that needs the policy's actions and inputs.":
        return found if found.by_twin else replace(found, why_none=why)
    fitted = evaluate_on_log(actor, dataset, episodes)
    found = replace(found, fitted=fitted)
    if fitted.unsupported <= MOST_UNSUPPORTED:
        return replace(found, by_log=_fitted_interval(fitted, dataset, episodes))
    why = f"At {fitted.unsupported:.0%} of its steps, the log has no action like the policy's."
    return found if found.by_twin else replace(found, why_none=why)


def obstacle(dataset: Dataset, episodes: np.ndarray) -> str | None:
    """Return why there can be no fitted evaluation."""
    if not dataset.has_step_rewards:
        return "The log has no reward or cost for each step."
    if dataset.pictures:
        return "The policy acts on pictures, which cannot be modelled."
    if len(episodes) < DEFAULT.least_episodes or dataset.lengths[episodes].sum() < DEFAULT.least_rows:
        return f"That needs {DEFAULT.least_episodes} episodes and {DEFAULT.least_rows:,} steps."
    return None


def _fitted_interval(fitted: FittedEvaluation, dataset: Dataset, episodes: np.ndarray) -> Interval:
    """No bound passes what the log's best and worst reward would give at every step."""
    assert dataset.returns is not None
    returns = dataset.returns[episodes]
    mean, margin = float(returns.mean()), np.hypot(FITTED_MARGIN * fitted.gain, 2 * standard_error(returns))
    low, high = fitted.gains.min() - margin, fitted.gains.max() + margin + FITTED_HEADROOM * returns.std()
    lengths, rewards = dataset.lengths[episodes], [dataset.columns[end][-1] for end in ("min", "max")]
    can_end = (dataset.ends[episodes] == End.TERMINATED).any()
    possible = np.outer([1, lengths.max()] if can_end else [lengths.mean()], rewards)
    estimate, low, high = np.clip(mean + np.array([fitted.gain, low, high]), possible.min(), possible.max()).tolist()
    return Interval(estimate, low, high, mean, len(episodes))


def _in_the_twin(folder: Path, actor: Actor, findings: Json, dataset: Dataset, episodes: np.ndarray) -> Estimated:
    """Return the estimate of the members that the policy was not optimised in."""
    finding, stored = findings.get("twin"), load_twin(folder, actor.spec)
    if not finding or stored is None or dataset.lengths.max() > MOST_STEPS:
        return Estimated(terms=objective_terms(dataset, episodes))
    is_whole = (dataset.ends != End.CUT_SHORT) | (dataset.lengths == dataset.lengths[episodes].max())
    rollouts = roll_out(stored[0], actor, dataset, episodes[is_whole[episodes]], DEFAULT)
    if rollouts.lost > DEFAULT.most_lost:
        return Estimated(lost=rollouts.lost, terms=objective_terms(dataset, episodes))
    returns = rollouts.returns.mean(1)
    mean, logged = float(returns.mean()), np.nan
    if dataset.has_step_rewards and dataset.returns is not None:
        logged = float(dataset.returns[rollouts.episodes].mean())
    margin = 2 * standard_error(returns) + np.ptp(rollouts.returns.mean(0))
    margin += finding["reward_error"] * np.abs(returns - mean).mean()
    margin += OPTIMISED_MARGIN * finding["gain"] * finding["kept"]
    margin += TWIN_MARGIN * np.nan_to_num(abs(mean - logged))
    return Estimated(
        by_twin=Interval(mean, float(mean - margin), float(mean + margin), logged, len(returns)),
        lost=rollouts.lost,
        runaway=runaway_actions(dataset, episodes, actor.spec, rollouts),
        terms=objective_terms(dataset, rollouts.episodes, (actor.spec, rollouts)),
    )


def standard_error(returns: np.ndarray) -> float:
    """Return that of their mean. Days in a row share their weather, and count for fewer."""
    if len(returns) < 3 or not np.ptp(returns):
        return float(np.ptp(returns))
    centred = returns - returns.mean()
    correlation = float(np.clip(centred[1:] @ centred[:-1] / (centred @ centred), 0, MOST_AUTOCORRELATION))
    return float(returns.std(ddof=1) * np.sqrt((1 + correlation) / (1 - correlation) / len(returns)))
