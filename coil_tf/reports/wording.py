"""A run in sentences, for the terminal and the report alike."""

from coil_tf.base.errors import shell_command
from coil_tf.base.files import Json
from coil_tf.base.options import as_typed, flag
from coil_tf.base.text import Outcome, counted, number
from coil_tf.evaluation.checks import RELIABILITY
from coil_tf.recordings.findings import task_lines
from coil_tf.runs.run import Run


def returns_sentence(evaluation: Json, outcome: Outcome) -> str:
    score = evaluation["normalized_score"]
    return (
        f"{outcome.noun.title()} {outcome.shown(evaluation['mean_return'])} ± {number(evaluation['std_return'])} over "
        f"{counted(len(evaluation['returns']), 'episode')} of {evaluation['env_id']}"
        + ("." if score is None else f" (D4RL score {score:.1f}).")
    )


def data_sentence(run: Run) -> str:
    if run.data["mean_return"] is None:
        return "The data has no returns."
    mean, best = (run.outcome.shown(run.data[name]) for name in ("mean_return", "best_return"))
    if run.outcome.costs:
        return f"The data's mean cost is {mean}, and its cheapest 1% cost {best}."
    return f"The data's mean is {mean}, and its best 1% reach {best}."


def training_sentence(run: Run) -> str:
    result = run.result or {}
    stages = f"{counted(result['stages'], 'stage')} and " if result["stages"] else ""
    return (
        f"Trained {stages}{result['gradient_steps']:,} gradient steps in {result['seconds']:.1f} s; stopped because "
        f"{result['stopped_because']}, and kept the {result['weights']} weights."
    )


def _action_error(checks: Json) -> str:
    count = checks["held_out_episodes"]
    where = (
        f"of {counted(count, 'held-out episode')}"
        if count
        else "episodes that it trained on (--holdout sets some aside)"
    )
    error = f"{checks['action_error']:.1%}, against {checks['constant_action_error']:.1%} for a constant action"
    return f"On the best {where}, the action error is {error}."


def check_sentences(checks: Json) -> list[str]:
    sentences = [
        f"{_action_error(checks)} This is not a return, and ranks policies poorly "
        f"(rank correlation {RELIABILITY['action_error']} on our benchmark)."
    ]
    if (preference := checks.get("preference_for_good")) is not None:
        sentences.append(
            f"Its preference for good episodes over poor ones is {preference:+.2f}, on a scale from -1 to 1. This is "
            f"not a return either, but ranks policies from one log fairly (rank correlation "
            f"{RELIABILITY['preference_for_good']}), unless a single policy made the log."
        )
    return sentences


def estimate_sentence(estimate: Json | None, why_none: str | None, outcome: Outcome) -> str:
    if estimate is None:
        return f"There is no estimate of its {outcome.noun}. {why_none}"
    low, high = (number(end) for end in sorted(outcome.sign * estimate[end] for end in ("low", "high")))
    logged = "" if estimate["log_return"] is None else f", against {outcome.shown(estimate['log_return'])} in the log"
    return f"Estimated {outcome.noun}: about {outcome.shown(estimate['return'])} an episode ({low} to {high}){logged}."


def verdict_lines(run: Run) -> list[str]:
    """The level, a line for each reason, and the estimate."""
    if run.verdict is None:
        return ["This run is from a release that gave no verdict; train again for one."]
    estimate = estimate_sentence(run.estimate, (run.result or {})["no_estimate"], run.outcome)
    reasons = (f"- {reason}" for reason in run.verdict["reasons"])
    return [f"Verdict: {run.verdict['level']}.", *reasons, *task_lines(run.result, run.outcome), estimate]


def repeat_command(run: Run) -> str:
    """From the user's own file. Data that came from memory has only its dataset's folder."""
    source = run.data.get("source") or {}
    words: list[object] = ["train", source.get("path", run.data["path"])]
    reading = source.get("options", {}) if "path" in source else {}
    given = reading | run.record["given"] | ({"env": run.environment.id} if run.environment else {})
    for name, value in given.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no-{name}"))
        else:
            words += [flag(name), as_typed(value)]
    return shell_command(*words)
