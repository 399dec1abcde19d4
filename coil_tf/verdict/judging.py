"""From the evidence to `promising`, `doubtful` or `failed`, with reasons in the user's words.

docs/trust.md has each threshold, and how often the verdict is right.
"""

from collections.abc import Iterator
from typing import NamedTuple

from coil_tf.base.files import Json
from coil_tf.base.text import Outcome, counted, number
from coil_tf.recordings.findings import doubts
from coil_tf.runs.settings import LEVELS
from coil_tf.verdict.estimate import Estimated

FAILED, DOUBTFUL, PROMISING = LEVELS
# Squared errors, as shares of a constant action's, or as multiples of repeating the last action.
NOTHING_LEARNED, LITTLE_LEARNED, FAR_BEHIND_REPEATING = 0.9, 0.7, 2.0
LEAST_EPISODES, LEAST_STEPS = 10, 1000
MOST_MISSING, MOST_UNCOVERED, MOST_LOST = 0.2, 0.25, 0.5
NEARER_THE_BEST = 0.7  # of the error on the poor episodes
MISSING_INPUT = (
    "The operators may have seen something that is not among the inputs: add its column, or try --history 4."
)


class Reason(NamedTuple):
    level: str
    text: str


def verdict(evidence: Json, findings: Json, estimated: Estimated, outcome: Outcome) -> Json:
    """The worst reason decides. Only the reasons that speak against a policy are given, if there are any."""
    reasons = [
        *_of_the_log(evidence),
        *_of_the_imitation(evidence, findings),
        *_of_the_gain(evidence, findings, estimated, outcome),
        *_of_the_conditions(evidence, findings, estimated),
        *(Reason(DOUBTFUL, text) for text in doubts(evidence)),
    ]
    reasons.sort(key=lambda reason: LEVELS.index(reason.level))
    against = [reason for reason in reasons if reason.level != PROMISING]
    return {"level": reasons[0].level, "reasons": [reason.text for reason in against or reasons]}


def _support(findings: Json) -> tuple[bool, bool]:
    """Return whether the judge rates the policy above the log's behaviour, and whether it comes from the twin."""
    return (_lead(findings) or 0) > 1, bool(findings.get("twin", {}).get("kept"))


def _lead(findings: Json) -> float | None:
    """Return the policy's lead over the log's own behaviour, where 1 is as much as chance may give."""
    return findings.get("judge", {}).get("lead_over_log")


def _of_the_log(evidence: Json) -> Iterator[Reason]:
    if evidence["episodes"] < LEAST_EPISODES or evidence["steps"] < LEAST_STEPS:
        size = f"{counted(evidence['episodes'], 'episode')} and {counted(evidence['steps'], 'step')}"
        cure = f"Log at least {LEAST_EPISODES} episodes and {LEAST_STEPS:,} steps."
        yield Reason(DOUBTFUL, f"The log has only {size}, too few to learn from and to check on. {cure}")
    yield from (Reason(DOUBTFUL, finding["sentence"]) for finding in evidence["log_findings"] if finding["harmful"])
    if (share := max(evidence["unacted_share"], evidence["bridged_share"])) > MOST_MISSING:
        yield Reason(
            DOUBTFUL,
            f"{share:.0%} of the rows lack an action or a reading, and were left out or filled in. Mend the worst "
            "column, or leave it out with --observation.",
        )


def _of_the_imitation(evidence: Json, findings: Json) -> Iterator[Reason]:
    errors, refitted = evidence["errors"], evidence["refitted_error"]
    if errors["constant"] < 1e-9:
        yield Reason(DOUBTFUL, "The good episodes' action never changes. Check that --action names the right columns.")
        return
    share = errors["policy"] / errors["constant"]
    where = "held-out good episodes" if evidence["held_out"] else "the good episodes that it trained on"
    if refitted is not None and (refitted > NOTHING_LEARNED > share or evidence["by_steps"] or _support(findings)[1]):
        share, where = refitted, "good episodes, in a quick refit that had not seen them"
    if _support(findings)[1] and evidence["held_out"]:
        return  # it differs from the log on purpose, and the twin has shown that the inputs suffice
    figure = f"On {where}, the action error is {min(share, 99) ** 0.5:.0%} of that of a constant action."
    behind = errors["repeating"] is not None and errors["policy"] > FAR_BEHIND_REPEATING * errors["repeating"]
    if share > NOTHING_LEARNED:
        yield Reason(FAILED if errors["policy"] > NOTHING_LEARNED * errors["constant"] else DOUBTFUL,
                     f"{figure} {MISSING_INPUT}")  # fmt: skip
    elif share > LITTLE_LEARNED:
        yield Reason(DOUBTFUL, f"{figure} {MISSING_INPUT}")
    elif behind and not _support(findings)[1] and share > LITTLE_LEARNED / 2:
        yield Reason(DOUBTFUL, f"{figure} Repeating the last action predicts them far better. {MISSING_INPUT}")
    else:
        yield Reason(PROMISING, figure)


def _of_the_gain(evidence: Json, findings: Json, estimated: Estimated, outcome: Outcome) -> Iterator[Reason]:
    """Why it should beat the log's average."""
    estimate, on_poor = estimated.estimate, evidence.get("error_on_poor")
    chose = evidence.get("cloned_share") != 1  # cloning everything also errs most on the poor, if they are erratic
    if estimate and estimate["high"] < estimate["log_return"]:
        yield Reason(FAILED, f"In the twin it does worse than the log's average {outcome.noun}. {MISSING_INPUT}")
    elif estimate and estimate["low"] > estimate["log_return"]:
        yield Reason(PROMISING, "In a twin that predicts held-out episodes well, it beats the log's average.")
    elif _support(findings)[1]:
        yield Reason(PROMISING, "It was improved in a twin, and members that took no part confirm the gain.")
    elif estimate and estimate["return"] < estimate["log_return"]:
        yield Reason(DOUBTFUL, "In the twin it does no better than the log's average. More varied episodes may help.")
    elif (_lead(findings) or 0) < -1:
        yield Reason(DOUBTFUL, "The judge rates it below the log's own behaviour. More varied episodes may help.")
    elif not evidence["ranked"]:
        yield Reason(PROMISING, "Every episode counts as a demonstration, so it can match them at best.")
    elif evidence["distinct"] and chose and on_poor and evidence["errors"]["policy"] < NEARER_THE_BEST * on_poor:
        yield Reason(PROMISING, "The best episodes differ from the rest by more than luck, and it acts like them.")
    elif _support(findings)[0]:
        yield Reason(PROMISING, "The judge rates it above the log's own behaviour.")
    elif evidence["distinct"]:
        cure = "The default method and settings keep to the best."
        yield Reason(DOUBTFUL, f"It acts hardly more like the best episodes than like the poor ones. {cure}")
    else:
        yield Reason(
            DOUBTFUL,
            f"The best episodes may only have been lucky, so expect about the log's average {outcome.noun}. Episodes "
            "that are run in other ways would give it something to choose from.",
        )


def _of_the_conditions(evidence: Json, findings: Json, estimated: Estimated) -> Iterator[Reason]:
    worst = next(iter(evidence.get("uncovered", [])), None)
    if worst and worst["share"] > MOST_UNCOVERED and not any(_support(findings)):
        yield Reason(
            DOUBTFUL,
            f"The episodes that it ended on have {worst['column']} from {number(worst['low'])} to "
            f"{number(worst['high'])}, and {worst['share']:.0%} of the log lies outside that. Log good episodes under "
            "those conditions too.",
        )
    if left := findings.get("loops", {}).get("left"):
        states = counted(left, "state")
        yield Reason(DOUBTFUL, f"It would loop for ever in {states} that the log leaves. Log more episodes there.")
    if estimated.lost is not None and estimated.lost > MOST_LOST:
        yield Reason(
            DOUBTFUL,
            f"In the twin, {estimated.lost:.0%} of its steps are unlike any in the log. Try it beside an operator.",
        )


def judged(evidence: Json, findings: Json, estimated: Estimated, outcome: Outcome) -> Json:
    """What a run's result says of trust."""
    if any(finding["harmful"] for finding in evidence["log_findings"]):
        estimated = Estimated(None, "The log has a fault that an estimate would share; the verdict names it.")
    return {
        "verdict": verdict(evidence, findings, estimated, outcome),
        "estimate": estimated.estimate,
        "no_estimate": estimated.why_none,
        "evidence": evidence | {"lost": estimated.lost},
    }
