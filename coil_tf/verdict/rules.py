"""From the evidence to `promising`, `doubtful` or `failed`, with reasons in the user's words.

docs/trust.md has the rules, and docs/results.md how often they are right.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import Outcome, counted, listed, number
from coil_tf.hyperparameters import DEFAULT
from coil_tf.recordings.findings import doubts
from coil_tf.runs.settings import LEVELS
from coil_tf.verdict.estimate import Estimated
from coil_tf.verdict.evidence import Evidence
from coil_tf.verdict.imitation import Imitation

FAILED, DOUBTFUL, PROMISING = LEVELS
LEAST_EPISODES = 10
MOST_MISSING, MOST_UNCOVERED = 0.2, 0.25
NOTHING_LEARNED, LITTLE_LEARNED = 0.9, 0.7  # squared action errors, as shares of a constant action's
NEARER_THE_BEST = 0.7  # of the error on the poor episodes
# Times the gain of the log's best episodes. Sound policies from logs of one weak controller reach about 3.
IMPLAUSIBLE_GAIN = 4.0
MORE_VARIED = "Episodes that are run in other ways would give it more to choose from."


class Reason(NamedTuple):
    level: str
    text: str


def decide(evidence: Evidence, outcome: Outcome) -> Json:
    """Return what a run's result says of trust. The worst reason sets the level, and a doubt hides the praise."""
    reasons = [*_of_the_log(evidence), *_of_its_course(evidence)]
    estimated = evidence.estimated
    if evidence.faults:
        estimated = replace(estimated, why_none="It would share the log's fault.")
    elif warning := implausible(estimated, evidence.best_gain, outcome):
        reasons.append(Reason(DOUBTFUL, warning))
        estimated = replace(estimated, why_none="The one that was made cannot be believed.")
    elif evidence.imitation:
        reasons += _of_the_imitation(evidence.imitation, evidence, outcome)
    else:
        reasons += [_of_the_gain(evidence, outcome), *_of_two_estimates(estimated, outcome)]
    reasons.sort(key=lambda reason: LEVELS.index(reason.level))
    against = [reason for reason in reasons if reason.level != PROMISING]
    return {
        "verdict": {"level": reasons[0].level, "reasons": [reason.text for reason in against or reasons]},
        "estimate": estimated.estimate,
        "no_estimate": estimated.why_none,
        "evidence": evidence.to_json(),
    }


def implausible(estimated: Estimated, best_gain: float, outcome: Outcome) -> str | None:
    """Return a warning for an estimate that is too good to be true."""
    cause = "The log may hide what an action costs later, as when a tank's level is not logged. Add such columns."
    if estimated.runaway:
        return f"The running sum of {listed(estimated.runaway, 4)} would leave the log's range. {cause}"
    if (interval := estimated.interval) and interval.gain > IMPLAUSIBLE_GAIN * best_gain > 0:
        shown = outcome.shown(interval.mean)
        return f"Its estimated {outcome.noun}, {shown} an episode, lies far beyond the log's best episodes. {cause}"
    return None


def _of_the_log(evidence: Evidence) -> Iterator[Reason]:
    yield from (Reason(DOUBTFUL, fault.sentence) for fault in evidence.faults)
    if evidence.episodes < LEAST_EPISODES or evidence.steps < DEFAULT.least_rows:
        size = f"{counted(evidence.episodes, 'episode')} and {counted(evidence.steps, 'step')}"
        cure = f"Log at least {LEAST_EPISODES} episodes and {DEFAULT.least_rows:,} steps."
        yield Reason(DOUBTFUL, f"The log has only {size}, too few to learn from and to check on. {cure}")
    if evidence.missing_share > MOST_MISSING:
        yield Reason(
            DOUBTFUL,
            f"{evidence.missing_share:.0%} of the rows lack an action or a reading, and were left out or filled in. "
            "Repair the worst column, or leave it out with --observation.",
        )


def _of_its_course(evidence: Evidence) -> Iterator[Reason]:
    """Does it stay where the log has been, and move on where the log does?"""
    if (lost := evidence.estimated.lost or 0) > 2 * DEFAULT.most_lost:
        cure = "Try it beside an operator."
        yield Reason(DOUBTFUL, f"In the twin, {lost:.0%} of its steps are unlike any in the log. {cure}")
    if evidence.loops:
        states = counted(evidence.loops, "state")
        yield Reason(DOUBTFUL, f"It would loop for ever in {states} that the log leaves. Log more episodes there.")
    yield from (Reason(DOUBTFUL, text) for text in doubts(evidence.recordings or {}))


def _of_the_gain(evidence: Evidence, outcome: Outcome) -> Reason:
    """Is it better than what the log did, by enough to matter?"""
    estimated, average = evidence.estimated, f"the log's average {outcome.noun}"
    if not (interval := estimated.interval):
        return Reason(DOUBTFUL, f"The log cannot vouch for it. {estimated.why_none} Try it beside an operator.")
    source = "In the twin, a learned model of the system" if estimated.by_twin else "By fitted evaluation"
    if interval.high < interval.log_mean:
        return Reason(FAILED, f"{source}, it does worse than {average}.")
    if interval.gain <= evidence.least_gain:
        return Reason(DOUBTFUL, f"{source}, it does not beat {average} by enough to matter. {MORE_VARIED}")
    gain = f"{source}, it beats {average} by about {number(interval.gain)} an episode"
    if evidence.optimised:
        return Reason(PROMISING, f"{gain}. The networks that say so took no part in its training.")
    second_lowest = np.sort(estimated.fitted.gains, None)[1] if estimated.fitted else interval.low - interval.log_mean
    if second_lowest <= max(evidence.least_gain, evidence.chance):
        return Reason(DOUBTFUL, f"{gain}, but other fits find little or none. More episodes would settle it.")
    if evidence.lead is not None and evidence.lead <= 1:
        return Reason(DOUBTFUL, f"{gain}, but the judge finds no gain beyond chance. More episodes would settle it.")
    return Reason(PROMISING, f"{gain}{'' if evidence.lead is None else ', and the judge agrees'}.")


def _of_two_estimates(estimated: Estimated, outcome: Outcome) -> Iterator[Reason]:
    """Fitted evaluation gives little credit for going beyond the log, so only a loss counts against the twin."""
    twin, fitted = estimated.by_twin, estimated.by_log
    if not twin or not fitted:
        return
    offset = twin.log_mean - fitted.log_mean  # the twin may have run only some of the episodes
    are_apart = twin.low > fitted.high + offset or twin.high < fitted.low + offset
    sees_a_loss = fitted.high < fitted.log_mean and twin.gain > 0
    if are_apart or sees_a_loss:
        yield Reason(
            DOUBTFUL if sees_a_loss else PROMISING,
            f"The twin and fitted evaluation disagree: one expects a {outcome.noun} of {outcome.shown(twin.mean)}, and "
            f"the other {outcome.shown(fitted.mean)}. Trust the worse of the two.",
        )


def _of_the_imitation(imitation: Imitation, evidence: Evidence, outcome: Outcome) -> Iterator[Reason]:
    if imitation.constant < 1e-9:
        yield Reason(DOUBTFUL, "The good episodes' action never changes. Check that --action names the right columns.")
        return
    own = share = imitation.policy / imitation.constant
    where = "held-out good episodes" if imitation.held_out else "the good episodes that it trained on"
    if (imitation.cross_validated or 0) > NOTHING_LEARNED > own:
        share, where = imitation.cross_validated or 0, "good episodes, in a quick refit that had not seen them"
    figure = f"On {where}, the action error is {min(share, 99) ** 0.5:.0%} of that of a constant action."
    if share > LITTLE_LEARNED:
        cure = "The actions may be mostly noise, or follow from something that is not among the inputs."
        yield Reason(FAILED if own > NOTHING_LEARNED else DOUBTFUL, f"{figure} {cure}")
    elif imitation.on_poor is None:
        yield Reason(PROMISING, f"{figure} Every episode counts as a demonstration, so it can match them at best.")
    elif not imitation.distinct:
        expected = f"expect about the log's average {outcome.noun}"
        yield Reason(DOUBTFUL, f"The best episodes may only have been lucky, so {expected}. {MORE_VARIED}")
    elif imitation.policy > NEARER_THE_BEST * imitation.on_poor or evidence.cloned_all:
        cure = "The default method and settings keep to the best."
        yield Reason(DOUBTFUL, f"It acts hardly more like the best episodes than like the poor ones. {cure}")
    else:
        yield Reason(PROMISING, f"{figure} Those differ from the rest by more than luck, and it acts like them.")
    if evidence.uncovered and (worst := evidence.uncovered[0]).share > MOST_UNCOVERED:
        yield Reason(
            DOUBTFUL,
            f"The episodes that it ended on have {worst.column} from {number(worst.low)} to {number(worst.high)}, and "
            f"{worst.share:.0%} of the log lies outside that. Log good episodes under those conditions too.",
        )
