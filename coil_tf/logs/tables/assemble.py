"""Tables into a log."""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.cameras import Cameras
from coil_tf.logs.fields import Extras, Field, column_names
from coil_tf.logs.log import Block, Hint, Log, Remarks, batches, note, starts_of, warning
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import in_charge, objective, words
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.describing import describe
from coil_tf.logs.tables.episodes import sampling, seams
from coil_tf.logs.tables.episodes.marks import Grouping, group, id_codes
from coil_tf.logs.tables.episodes.series import clock_applies, group_by_clock
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.imputation import Steps
from coil_tf.logs.tables.masks import Match, match_masks
from coil_tf.logs.tables.objective import outcomes, where
from coil_tf.logs.tables.parse import Parsed, parse
from coil_tf.logs.tables.roles import assign
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.logs.tables.times import Times
from coil_tf.schema import hints, names
from coil_tf.schema.clock import week_hours
from coil_tf.schema.schema import UNUSED, Schema

RESTLESS = 0.2  # the share of steps at which a score may change, unless it adds up


def log_from_tables(tables: Iterable[Table], options: ReadOptions, stack: ExitStack, ids_alone: bool = False) -> Log:
    tables = iter(tables)
    first = next(tables)
    parsed = parse(itertools.chain([first], tables), lambda sample: assign(sample, options, True), options, stack)
    if parsed.roles.by_clock and first.reopen and not clock_applies(parsed):
        # The columns' roles depend on what marks the episodes, and only now is that certain.
        refusal = parsed.time_refusal
        said = warning(f"The times were not used, so the clock cut no episodes: {refusal}.") if refusal else Remarks()
        parsed = parse(first.reopen(), lambda sample: assign(sample, options, False).saying(said), options, stack)
    if parsed.time_refusal:
        raise parsed.time_refusal
    times = parsed.times if parsed.roles.by_clock else None
    return _log(parsed, group_by_clock(parsed, times) if times else group(parsed, ids_alone), times)


def _log(parsed: Parsed, whole: Grouping, times: Times | None) -> Log:
    rates = sampling.measure(parsed, whole)
    selection = where.select(parsed, whole)
    roles = parsed.roles.saying(whole.remarks + rates.remarks + seams.check(parsed, whole) + selection.remarks)
    grouping = selection.grouping
    choices = words.choices(parsed, grouping.action_rows if roles.where else None)
    roles = roles.saying(sum((choice.remarks for choice in choices.values()), Remarks()))
    roles = outcomes.leave_out(parsed, grouping, where.without_constants(parsed, grouping, roles))
    if not roles.options.observation and set(roles.observation) > set(grouping.ordered_by):
        roles = roles.without(dict.fromkeys(grouping.ordered_by, "orders the rows"))
    steps = Steps(parsed, grouping, choices)
    # A clean table of numbers with marked episodes keeps every one as an input: programs pass them by position.
    mixed = len(roles.action) > 1 and any(choice.labels and not choice.spellings for choice in choices.values())
    from_plant = roles.costs or steps.dirty or mixed or (roles.by_clock and len(parsed.parts) == 1)
    roles, who = in_charge.leave_out(parsed, grouping, roles, from_plant or bool(roles.options.episode_every))
    amounts, pricing = objective.step_amounts(parsed, whole, roles, selection.steps)
    imputed = steps.impute(roles.saying(pricing), amounts)
    amounts, rewards = imputed.amounts, None
    if amounts is not None:
        amounts = amounts if rates.durations is None else amounts * rates.durations[selection.steps, None]
        rewards = 0.0 - amounts.sum(1) if roles.costs else amounts.sum(1)
    roles, categories = words.categories(parsed, imputed.roles, grouping.rows if roles.where else None)
    roles, matches = match_masks(parsed, grouping, roles, choices, steps.logged)
    acted = functools.reduce(np.logical_and, (~match.forbidden for match in matches), imputed.acted)
    extras = Extras(tuple(categories), roles.time[0] if times else None, tuple(match.mask for match in matches))
    fields, actions = (tuple(Field(n, parsed.sizes[n]) for n in part) for part in (roles.observation, roles.action))
    size, offsets = sum(field.size for field in fields), starts_of(grouping.lengths)
    frames = parsed.pictures.by_column(grouping.rows, parsed.place)
    cameras = Cameras(list(frames), frames, lambda: [frames])

    def extra_columns(rows: np.ndarray) -> np.ndarray:
        columns = [indices[parsed.codes[category.name][rows]] for category, indices in categories.items()]
        columns += [week_hours(times.wall[rows])] if times else []
        return np.column_stack([*columns, *(match.allowed[rows] for match in matches)]).astype(np.float32)

    def blocks() -> Iterator[Block]:
        for part in batches(grouping.lengths, max(1, BLOCK_VALUES // parsed.matrix.width)):
            own = offsets[part.start] + np.arange(grouping.lengths[part].sum())
            values = imputed.read(own)
            yield Block(
                values[:, :size],
                values[:, size:],
                None if rewards is None else rewards[own],
                grouping.lengths[part],
                grouping.ends[part],
                imputed.finals(parsed, grouping.closing_rows[part]),
                extra_columns(grouping.rows[own]) if extras.size else None,
                acted[own],
                cameras.shots(frames, slice(own[0], own[-1] + 1)),
            )

    log = Log(blocks, fields, tuple(column_names(actions)), extras=extras, costs=roles.costs, cameras=cameras.cameras)
    _describe_actions(log, parsed, choices, matches)
    log.ends_known = grouping.ends_known
    one_flag = {"terminal", "done", "timeout"} & set(roles.single) in ({"terminal"}, {"done"})
    log.time_outs_as_ends = Hint.POSSIBLE if one_flag and not parsed.options.done else Hint.NONE
    ids = _episode_ids(parsed, whole)
    scores, scoring = _scores(parsed, whole) if "score" in roles.single else (None, Remarks())
    log.episode_ids = ids and [ids[source] for source in selection.sources]
    log.scores = None if scores is None else scores[selection.sources]
    log.partial_episodes = np.flatnonzero(selection.partial).tolist()
    if roles.objective and amounts is not None:
        totals = np.add.reduceat(amounts, offsets)
        texts = np.array([term.text for term in roles.objective.terms])  # a term may be written twice
        log.terms = {text: totals[:, texts == text].sum(1).tolist() for text in texts.tolist()}
    log.schema = Schema(
        describe(parsed, grouping, roles, imputed), parsed.decimal, parsed.parts[-1].separator, rates.clock,
        grouping.series, imputed.rules, in_charge=who, bridged_share=imputed.bridged_share,
        disturbances=tuple(name for name in roles.disturbances if name not in roles.left_out),
    )  # fmt: skip
    log.in_charge = {name: in_charge.commonest(parsed, name, grouping.rows, grouping.lengths) for name in who}
    remarks = parsed.remarks + roles.remarks + scoring
    if parsed.times:
        log.start_times, remarks = (
            _start_times(parsed.times.wall[grouping.rows[offsets]]),
            parsed.times.remarks + remarks,
        )
    log.notes = [_mapping(roles), *_left_out(log.schema), *remarks.notes]
    if log.scores is None and not parsed.options.scores_file:
        log.notes += map(names.success_note, names.called(roles.left_out, names.SUCCESS)[:1])
    log.warnings = [*remarks.warnings, *cameras.warnings]
    return log


def _start_times(wall: np.ndarray) -> list[str] | None:
    starts = wall.astype("datetime64[us]")
    dated = (starts >= np.datetime64("1971")).all()  # times without a date count from 1970
    return np.datetime_as_string(starts, "s").tolist() if dated else None


def _describe_actions(log: Log, parsed: Parsed, choices: dict[str, words.Choice], matches: list[Match]) -> None:
    log.spellings = {name: choice.spellings for name, choice in choices.items() if choice.spellings}
    worded = {name: choice.labels for name, choice in choices.items() if choice.labels and not choice.spellings}
    numbered = {m.mask.action: tuple(sorted(m.mask.labels)) for m in matches if m.mask.action not in worded}
    if len(log.action_names) > 1:
        as_amounts = parsed.options.action_type == "continuous"
        log.choices_by_name = dict.fromkeys(() if as_amounts else log.spellings, (0, 1)) | worded | numbered
    elif worded:
        log.labels = worded[log.action_names[0]]
    elif numbered:
        labels = [int(label) for label in numbered[log.action_names[0]]]
        log.discrete = True
        log.choices = range(labels[0], labels[-1] + 1) if labels[-1] - labels[0] < len(labels) else range(0)


def _mapping(roles: Roles) -> str:
    chosen = {"action": listed(roles.action, 6), "episode": listed(roles.episode + roles.stream)}
    chosen["time"] = listed(roles.time)
    singles = {"reward": roles.reward, **roles.single, "where": roles.where.text if roles.where else ""}
    chosen |= {"cost" if role == "reward" and roles.costs else role: name for role, name in singles.items()}
    return "Columns: " + "; ".join(f"{role} = {name}" for role, name in chosen.items() if name) + "."


def _left_out(schema: Schema) -> list[str]:
    by_reason = collections.defaultdict(list)
    for column in (column for column in schema.columns if column.role == UNUSED):
        by_reason[column.why].append(column.name or "(unnamed)")
    unused = listed((name or "(unnamed)" for name in schema.named(UNUSED)), 30)
    return [f"Columns left out: {unused}."] * bool(unused) + [
        f"{listed(own, 30)}: {why}." for why, own in by_reason.items()
    ]


def _episode_ids(parsed: Parsed, grouping: Grouping) -> list[str] | None:
    """What a file of scores may call each episode: its id, the name of its file, or its date."""
    first_rows = grouping.rows[starts_of(grouping.lengths)]
    if not parsed.options.scores_file:
        return grouping.labels
    if parsed.roles.episode and not grouping.labels:
        texts = list(parsed.texts[parsed.roles.episode[0]])
        ids = [texts[code] for code in id_codes(parsed, parsed.roles.episode[0])[first_rows]]
    else:
        tables = (parsed.parts[part] for part in parsed.part[first_rows])
        ids = [table.path.name if table.path else "" for table in tables]
    by_file = not grouping.labels or len(ids) == len(parsed.parts) > 1
    return ids if by_file and len(set(ids)) == len(ids) else grouping.labels


def _scores(parsed: Parsed, grouping: Grouping) -> tuple[np.ndarray, Remarks]:
    """Each episode's score, which may be written on all its rows or on one."""
    values, name, starts = parsed.small["score"], parsed.roles.single["score"], starts_of(grouping.lengths)
    ordered = values[grouping.rows]
    closing = np.where(grouping.closing_rows >= 0, values[grouping.closing_rows], np.nan)
    latest = np.maximum.reduceat(np.where(np.isnan(ordered), -1, np.arange(len(ordered))), starts)
    scores = np.where(np.isnan(closing), np.where(latest >= 0, ordered[latest], np.nan), closing)
    written = values[~np.isnan(values)]
    is_success = names.is_success(name) and kinds.is_flag(written)
    if is_success:
        scores = np.fmax(np.fmax.reduceat(ordered, starts), closing)  # the flag may drop again
        if written.all():  # it is written only where it holds. Among 0s and 1s, a blank is a lost value
            scores = np.nan_to_num(scores)
    if not (finite := np.isfinite(scores)).all():
        raise parsed.refusal(grouping.rows[starts[np.argmin(finite)]], name, "has no score for this episode; add one")
    if not is_success and (np.fmin.reduceat(ordered, starts) < np.fmax.reduceat(ordered, starts)).any():
        per_step = "if it is what each step earns or costs, pass it with --reward or --cost"
        if not parsed.options.score:
            raise CoilError(f"{name} changes within an episode; {per_step}, or if it adds up, with --score")
        if not _adds_up(name, np.delete(np.diff(ordered), starts[1:] - 1)):
            raise CoilError(f"{name} changes from step to step, so it is no score for a whole episode; {per_step}")
        return scores, note(f"{name} changes within episodes, so each is scored by its last value.")
    return scores, Remarks()


def _adds_up(name: str, moves: np.ndarray) -> bool:
    """Whether an episode's last value can stand for all of it, as that of a running total does."""
    rises, falls = (moves > 0).sum(), (moves < 0).sum()
    named = hints.says(hints.RUNNING, name) or hints.says(hints.TOTAL, name)
    return bool(named or not rises or not falls or rises + falls <= RESTLESS * len(moves))
