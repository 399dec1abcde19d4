"""Which of several policies is better, by their fitted evaluations on one log."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import listed, number
from coil_tf.runs.run import Run
from coil_tf.verdict.estimate import MOST_UNSUPPORTED


@dataclass(frozen=True)
class Comparison:
    order: tuple[str, ...]  # of the runs that could be evaluated, best first
    best: str | None  # None where the log cannot tell the first from the second
    sentences: tuple[str, ...]


def compare_evaluated(labels: Sequence[str], runs: Sequence[Run | None], new_logs: Sequence[Json | None]) -> Comparison:
    """Compare runs on the newer log that they were evaluated on, or without one on their own."""
    if any(new_logs) or None in runs:
        return compare(labels, [(new_log or {}).get("evidence", {}) for new_log in new_logs])
    return compare_on_own_log(labels, [run for run in runs if run])


def compare_on_own_log(labels: Sequence[str], runs: Sequence[Run]) -> Comparison:
    """Compare runs by what each recorded, if they learned from the same episodes."""
    evidence = [(run.result or {}).get("evidence", {}) for run in runs]
    if not all("estimated" in own for own in evidence):
        return Comparison((), None, ("Runs of earlier releases are ranked only by `evaluate --on LOG`.",))
    if len({(run.data["checksum"], own.get("episodes")) for run, own in zip(runs, evidence, strict=True)}) > 1:
        return Comparison((), None, ("These runs are from different logs; `evaluate --on LOG` ranks them on one.",))
    return compare(labels, evidence)


def compare(labels: Sequence[str], evidence: Sequence[Json]) -> Comparison:
    """Rank policies by their `evidence` from one log, as a run's result or `Evaluation.new_log` has it."""
    estimates = {label: own.get("estimated", {}) for label, own in zip(labels, evidence, strict=True)}
    gains = {
        label: np.array(own["fitted"]["gains"])
        for label, own in estimates.items()
        if own.get("fitted") and own["fitted"]["unsupported"] <= MOST_UNSUPPORTED
    }
    order, sentences, best = sorted(gains, key=lambda label: -np.median(gains[label])), [], None
    least = max(own.get("least_gain", 0) for own in evidence)
    for first, second in pairwise(order):
        lead = clear_lead(gains[first], gains[second], least)
        # Fitted evaluation gives little credit for going beyond the log, so a twin that sees more makes it a tie.
        if lead is None or _twin_gain(estimates[second]) > max(np.median(gains[first]), _twin_gain(estimates[first])):
            sentences.append(f"The log cannot tell {first} and {second} apart.")
        else:
            sentences.append(f"By fitted evaluation, {first} is better than {second} by {number(lead)} an episode.")
            best = first if first == order[0] else best
    if unranked := [label for label in labels if label not in gains]:
        needs = "a reward for each step, and logged actions like the policy's"
        sentences.append(f"The log cannot rank {listed(unranked)}: that needs {needs}.")
    return Comparison(tuple(order), best, tuple(sentences))


def clear_lead(gains: np.ndarray, others: np.ndarray, least: float) -> float | None:
    """Return by how much paired `gains` lead the `others`, if that matters and all fits but one agree on it."""
    leads = np.sort(gains - others, None)
    return float(np.median(leads)) if leads[1] > 0 and np.median(leads) > least else None


def _twin_gain(estimated: Json) -> float:
    by_twin = estimated.get("by_twin")
    return by_twin["return"] - by_twin["log_return"] if by_twin and by_twin["log_return"] is not None else -np.inf
