"""A policy against a newer log, in sentences."""

from collections.abc import Iterator

from coil_tf.base.files import Json
from coil_tf.base.text import counted, listed, number


def new_log_lines(log: Json) -> Iterator[str]:
    """For `Evaluation.new_log`."""
    episodes = f" in {counted(log['episodes'], 'episode')}" if log["episodes"] else ""
    size = f"{log['path']}: {counted(log['rows'], 'row')}{episodes}"
    if log["unfamiliar"]:
        causes = listed((f"{name} ({count:,})" for name, count in log["unfamiliar_by_column"].items()), 6)
        share = 100 * log["unfamiliar"] / log["rows"]
        yield f"{size}. Unfamiliar to the policy: {log['unfamiliar']:,} ({share:.3g}%), because of {causes}."
    elif log["drift"]:
        yield f"{size}."
    else:
        yield f"{size}, all familiar to the policy."
    yield "Drift from the run's own log:" if log["drift"] else "No drift from the run's own log was found."
    yield from (f"- {reason}" for reason in log["drift"])
    if not log["has_actions"]:
        yield "It has no actions, so the policy is not compared with the operators, and no change of the system shows."
    for entry in log["differences"] or ():
        yield from _difference_lines(entry)


def _difference_lines(entry: Json) -> Iterator[str]:
    def shown(part: Json) -> str:
        return number(part["difference"]) if entry["kind"] == "amount" else f"{part['difference']:.0%}"

    if entry["kind"] == "amount":
        means = f"its mean is {number(entry['policy_mean'])}, and theirs {number(entry['logged_mean'])}"
        yield f"{entry['action']}: the policy is {shown(entry)} from the operators on average; {means}."
    elif usual := entry["usual"]:
        mostly = f"most often {usual['policy']} where they chose {usual['logged']}"
        yield f"{entry['action']}: the policy differs from the operators in {shown(entry)} of the steps, {mostly}."
    else:
        yield f"{entry['action']}: the policy always chooses as the operators did."
    if where := entry["condition"]:
        ends = [where["word"]] if "word" in where else dict.fromkeys(number(where[end]) for end in ("low", "high"))
        yield f"  Most where {where['column']} is {' to '.join(ends)} ({shown(where)})."
    if episodes := entry["episodes"]:
        each = (f"{own['name'] or own['episode']} ({shown(own)})" for own in episodes)
        yield f"  Most in the episode{'s' if episodes[1:] else ''} {', '.join(each)}."
