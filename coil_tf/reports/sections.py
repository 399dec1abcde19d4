"""The parts of the report that are for the owner of the process."""

from collections.abc import Iterator

from coil_tf.base.files import Json
from coil_tf.base.text import Outcome, counted, number
from coil_tf.recordings.findings import task_lines
from coil_tf.reports import wording
from coil_tf.reports.charts import chart, extent
from coil_tf.reports.explanation import read_explanation
from coil_tf.reports.markup import Html, bar, bullets, folded, table, tag
from coil_tf.runs.run import Run, resume_command

ACTIONS_IN_VIEW, MOST_UNCOVERED = 4, 12
CANDIDATES = {
    "curriculum": "better and better episodes, and then the best",
    "clone-all": "every step alike",
    "clone-best": "the tenth of the episodes that turned out best",
    "weighted-near": "every step, weighted by its effect on the next few",
    "weighted-far": "every step, weighted by its effect on the next hundred",
    "best-steps": "the tenth of the steps with the best long-run effect",
    "twin": "policy optimisation in the twin, a learned model of the system",
}


def verdict(run: Run) -> Html:
    lines = wording.verdict_lines(run)
    parts = [tag("p", lines[0], kind="level" if run.verdict else "")]
    if run.verdict:
        parts += [bullets(run.verdict["reasons"]), tag("p", lines[-1], kind="estimate" if run.estimate else "")]
    if run.evaluation:
        mean = run.data["mean_return"]
        logged = "" if mean is None else f" The data's mean is {run.outcome.shown(mean)}."
        parts.append(tag("p", wording.returns_sentence(run.evaluation, run.outcome), logged, kind="estimate"))
    return tag("div", *parts, kind=f"verdict {run.verdict['level'] if run.verdict else ''}".strip())


def sections(run: Run) -> Iterator[Html]:
    if tasks := task_lines(run.result, run.outcome):
        yield from (tag("h2", "By task"), bullets(tasks))
    yield from _terms(run)
    yield from _candidates(run)
    if explanation := read_explanation(run.path):
        yield from _beside_the_log(explanation, run.outcome)
        yield from _drivers(explanation)
        yield from _origins(explanation, run)
        yield from _uncovered(run)
        yield tag("h2", "Warnings")
        yield bullets(explanation["warnings"]) if explanation["warnings"] else tag("p", "There were none.")
        if explanation["notes"]:
            yield folded("How the log was read", bullets(explanation["notes"]))
    else:
        yield tag("p", "This run kept no episodes, inputs or warnings to show; train again for them.")
    yield tag("h2", "To repeat this run")
    yield tag("pre", wording.repeat_command(run))


def _terms(run: Run) -> Iterator[Html]:
    if not (terms := (run.result or {}).get("evidence", {}).get("estimated", {}).get("terms")):
        return
    is_estimated = run.estimate is not None and any(term["policy"] is not None for term in terms)
    rows = [[term["text"], number(term["logged"])] for term in terms]
    if is_estimated:
        for row, term in zip(rows, terms, strict=True):
            row.append("not known" if term["policy"] is None else number(term["policy"]))
    yield tag("h2", f"The {run.outcome.noun} of an episode, term by term")
    yield table(["Term", "In the log", *["With the policy, in the twin"] * is_estimated], rows)
    if not is_estimated:
        yield tag("p", "The policy's terms are shown only where a twin, a learned model, gives its estimate.")


def _candidates(run: Run) -> Iterator[Html]:
    result = run.result or {}
    if len(candidates := result.get("candidates", [])) < 2:
        return
    rows = [
        [own["name"], CANDIDATES.get(own["name"]), None if own["gain"] is None else number(own["gain"])]
        + ["kept" if own["kept"] else ""]
        for own in candidates
    ]
    has_twin = any(own["name"] == "twin" for own in candidates)
    yield tag("h2", "The candidates")
    yield tag("p", result["findings"]["judge"]["sentence"])
    yield table(["Candidate", "What it learned from", "The judge's gain over clone-all", ""], rows)
    yield tag(
        "p",
        f"A gain is how much better an episode's {run.outcome.noun} would be. The judge goes by the log alone, and "
        "gives no credit for actions that the log never tried, so use it to compare, and not as a forecast. A "
        "rival is kept only if it leads the curriculum in the short run and the long alike. ",
        "The twin's policy tries new actions, so the twin rates it, and the judge has only a veto. " * has_twin,
        "To export another:",
    )
    yield tag("pre", f"{resume_command(run.path)} --keep CANDIDATE")


def _beside_the_log(explanation: Json, outcome: Outcome) -> Iterator[Html]:
    traces, held_out = explanation["traces"], explanation["held_out"]
    actions = list(traces[0]["actions"])
    yield tag("h2", "The policy beside the operator")
    yield tag(
        "p",
        f"Of the {counted(held_out, 'episode')} held out from training, here {'are' if traces[1:] else 'is'} "
        f"{len(traces)}."
        if held_out
        else "No episodes were held out, so the policy was trained on those shown, and may look better than it is.",
        " At each step the policy was given the logged readings. Its answers did not act on the process, so it may "
        "keep pushing against a reading that it would have put right.",
    )
    if traces[0]["standing"]:
        yield tag("p", _why_good(traces, outcome))
    yield tag("p", tag("span", "Operator, as logged", kind="key logged"), tag("span", "Policy", kind="key policy"))
    controlled = explanation.get("controlled", [])
    roles = {name: "controlled reading" if name in controlled else "input" for name in traces[0]["inputs"]}
    yield _episodes(traces, actions[:ACTIONS_IN_VIEW], roles, outcome)
    if rest := actions[ACTIONS_IN_VIEW:]:
        yield folded(counted(len(rest), "more action"), _episodes(traces, rest, {}, outcome))
    if explanation["actions"] > len(actions):
        yield tag("p", f"This page has the first {len(actions)} of {explanation['actions']:,} actions.")


def _why_good(traces: list[Json], outcome: Outcome) -> str:
    better = "lower" if outcome.costs else "higher"
    if traces[0].get("typical") is None:
        return f"An episode counts as good when its {outcome.noun} is {better} than the others'."
    return (
        f"An episode counts as good when its {outcome.noun} is {better} than is usual for its start and its "
        "disturbances, the inputs that no action moves. So a well-run episode in hard conditions can rank above a "
        f"badly run one in easy conditions, even though the easy one has the {better} {outcome.noun}."
    )


def _episodes(traces: list[Json], actions: list[str], inputs: dict[str, str], outcome: Outcome) -> Html:
    """Side by side, on the same scales."""
    cards = []
    for trace in traces:
        parts = _heading(trace, outcome)
        for name in actions:
            ends = extent([other["actions"][name][side] for other in traces for side in ("logged", "policy")])
            own = trace["actions"][name]
            lines = {"logged": own["logged"], "policy": own["policy"]}
            parts.append(chart(name, lines, ends, trace["times"], own["labels"]))
        for name, role in inputs.items():
            ends = extent([other["inputs"][name] for other in traces])
            parts.append(chart(f"{name} ({role})", {"input": trace["inputs"][name]}, ends, trace["times"]))
        cards.append(tag("div", *parts))
    return tag("div", *cards, kind="episodes")


def _heading(trace: Json, outcome: Outcome) -> list[Html]:
    title = f"Episode {trace['episode'] + 1:,}"
    if trace["start"]:
        title = trace["start"][:16].replace("T", " ").removesuffix(" 00:00")
    facts = [f"{name}: {who}" for name, who in trace["in_charge"].items()]
    if trace["return"] is not None:
        facts.append(f"Logged {outcome.noun}: {outcome.shown(trace['return'])}")
    if (levelled := trace.get("at_usual_length")) not in (None, trace["return"]):
        facts.append(f"At the usual length, which ranks it: {outcome.shown(levelled)}")
    if trace.get("typical") is not None:
        facts.append(f"Usual in such conditions: {outcome.shown(trace['typical'])}")
    standing = f", a {trace['standing']} episode" if trace["standing"] else ""
    return [tag("h3", title, standing), tag("p", " · ".join(facts), kind="aside")]


def _drivers(explanation: Json) -> Iterator[Html]:
    yield tag("h2", "What drives each action")
    yield tag(
        "p",
        "How far the policy's answer moves, on average, when one input is replaced by its value at another moment of "
        "the log. For a choice, how often it changes. This describes the policy, "
        "not cause and effect in the process.",
    )
    cards = [_drivers_of(name, own, name in explanation["choices"]) for name, own in explanation["drivers"].items()]
    yield tag("div", *cards[:ACTIONS_IN_VIEW], kind="columns")
    if rest := cards[ACTIONS_IN_VIEW:]:
        yield folded(counted(len(rest), "more action"), tag("div", *rest, kind="columns"))


def _drivers_of(action: str, drivers: list[Json], is_choice: bool) -> Html:
    if not drivers:
        return tag("div", tag("h3", action), tag("p", "No input changed it in the rows that were tried."))
    rows = []
    for driver in drivers:
        effect = f"{driver['effect']:.1%}" if is_choice else number(driver["effect"])
        rows.append([driver["input"], bar(driver["effect"] / drivers[0]["effect"], effect), _way(driver)])
    heads = ["Input", "Changes" if is_choice else "Moves it by", "Which way"]
    return tag("div", tag("h3", action), table(heads, rows))


def _way(driver: Json) -> str | None:
    label = driver.get("label")
    if "most_at" in driver:
        return f"{'highest' if label is None else f'most often {label}'} at {driver['most_at']}"
    if "way" not in driver:
        return None
    if not driver["way"]:
        return "either way"
    if label is not None:
        return f"higher input, more often {label}"
    return f"higher input, {'higher' if driver['way'] > 0 else 'lower'} action"


def _origins(explanation: Json, run: Run) -> Iterator[Html]:
    tables = explanation["origins"]
    text = (
        f"{run.data['name']} has {counted(run.data['episodes'], 'episode')} and {counted(run.data['steps'], 'step')}."
    )
    if tables[0]["groups"][0]["cloned"] is not None:
        text += " The chosen episodes are those that training imitated last."
    if run.data["mean_return"] is not None:
        text += f" A mean {run.outcome.noun} reflects the conditions too, and not only how well an episode was run."
    yield tag("h2", "What it learned from")
    yield tag("p", text)
    yield tag("div", *(tag("div", _groups(own, run.outcome)) for own in tables), kind="columns")
    if findings := (run.result or {}).get("findings"):
        yield bullets(finding["sentence"] for name, finding in findings.items() if name != "judge")


def _groups(origin: Json, outcome: Outcome) -> Html:
    groups = origin["groups"]
    columns: dict[str, list[object]] = {
        origin["by"]: [group["name"] for group in groups],
        "Trained on": [f"{group['trained_on']:,} of {group['episodes']:,}" for group in groups],
    }
    if groups[0]["cloned"] is not None:
        most = max(1, *(group["cloned"] for group in groups))
        columns["Chosen"] = [bar(group["cloned"] / most, f"{group['cloned']:,}") for group in groups]
    if groups[0]["mean_return"] is not None:
        columns[f"Mean {outcome.noun}"] = [outcome.shown(group["mean_return"]) for group in groups]
    return table(list(columns), zip(*columns.values(), strict=True))


def _uncovered(run: Run) -> Iterator[Html]:
    evidence = (run.result or {}).get("evidence", {})
    yield tag("h2", "Conditions that it does not cover")
    if uncovered := evidence.get("uncovered"):
        rows = [
            [entry["column"], _range(entry["low"], entry["high"]), _range(entry["log_low"], entry["log_high"])]
            + [f"{entry['share']:.0%}"]
            for entry in uncovered[:MOST_UNCOVERED]
        ]
        more = f" These are the worst of {len(uncovered):,} inputs." if len(uncovered) > len(rows) else ""
        yield tag("p", "Part of the log lies outside the chosen episodes. Watch the policy closely there.", more)
        yield table(["Input", "Chosen episodes", "Whole log", "Share outside"], rows)
    elif uncovered is not None and evidence.get("cloned_share", 1) is not None:  # earlier runs have that key
        yield tag("p", "Input by input, the chosen episodes span nearly all of the log's conditions.")
    yield tag("p", "The policy knows nothing of conditions that the log does not hold.")


def _range(low: float, high: float) -> str:
    return f"{number(low)} to {number(high)}"
