"""A run in sentences, for the terminal and the report alike."""

from coil_tf.base.errors import shell_command
from coil_tf.base.files import Json
from coil_tf.base.options import as_typed, flag
from coil_tf.base.text import Outcome, counted, number
from coil_tf.evaluation.checks import RELIABILITY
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


def verdict(run: Run) -> str:
    if evaluation := run.evaluation:
        return f"{returns_sentence(evaluation, run.outcome)} {data_sentence(run)}"
    if checks := (run.result or {}).get("checks"):
        preference = checks.get("preference_for_good")
        side = (
            ""
            if preference is None
            else f"It acts more like the log's {'good' if preference > 0 else 'poor'} episodes. "
        )
        return f"Without rollouts, the policy's {run.outcome.noun} is unknown. {side}{_action_error(checks)}"
    return f"The policy has not been evaluated, and no episodes were held out. {data_sentence(run)}"


def repeat_command(run: Run) -> str:
    words: list[object] = ["train", run.data["path"]]
    given = run.record["given"] | ({"env": run.environment.id} if run.environment else {})
    for name, value in given.items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no-{name}"))
        else:
            words += [flag(name), as_typed(value)]
    return shell_command(*words)
