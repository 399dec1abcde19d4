"""Tables into a log."""

import collections
import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.cameras import Cameras
from coil_tf.logs.fields import Extras, Field, column_names
from coil_tf.logs.log import Block, Hint, Log, batches, starts_of
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.tables import words
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.episodes.marks import Grouping, group, id_codes
from coil_tf.logs.tables.episodes.series import clock_applies, group_by_clock
from coil_tf.logs.tables.formats import long
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.imputation import Steps
from coil_tf.logs.tables.masks import Match, match_masks
from coil_tf.logs.tables.parse import Parsed
from coil_tf.schema import hints, names
from coil_tf.schema.clock import week_hours

RESTLESS = 0.2  # the share of steps at which a score may change, unless it adds up


def log_from_tables(tables: Iterable[Table], options: ReadOptions, stack: ExitStack, ids_alone: bool = False) -> Log:
    def parse(source: Iterable[Table], by_clock: bool) -> Parsed:
        parsed = Parsed(long.widened(iter(source), options, stack), options, scratch_folder(stack), by_clock)
        stack.callback(parsed.pictures.close)
        return parsed

    tables = iter(tables)
    first = next(tables)
    parsed = parse(itertools.chain([first], tables), by_clock=True)
    if parsed.roles.by_clock and first.reopen and not clock_applies(parsed):
        # The columns' roles depend on what marks the episodes, and only now is that certain.
        refusal, parsed = parsed.time_refusal, parse(first.reopen(), by_clock=False)
        if refusal:
            parsed.warnings.append(f"The times were not used, so the clock cut no episodes: {refusal}.")
    if parsed.time_refusal:
        raise parsed.time_refusal
    by_clock = parsed.roles.by_clock
    return _log(parsed, group_by_clock(parsed, parsed.times) if by_clock and parsed.times else group(parsed, ids_alone))


def _log(parsed: Parsed, grouping: Grouping) -> Log:
    roles, choices = parsed.roles, words.choices(parsed)
    steps = Steps(parsed, grouping, choices)
    # A clean table of numbers with marked episodes keeps every one as an input: programs pass them by position.
    mixed = len(roles.action) > 1 and any(choice.labels and not choice.spellings for choice in choices.values())
    from_plant = roles.costs or steps.dirty or mixed or (roles.by_clock and len(parsed.parts) == 1)
    in_charge = words.leave_out_in_charge(
        parsed, grouping.rows, numbers_too=from_plant or bool(parsed.options.episode_every)
    )
    steps.mend()
    categories = words.categories(parsed)
    matches = match_masks(parsed, grouping, choices, steps.logged)
    for match in matches:
        steps.acted &= ~match.forbidden
    times = parsed.times if roles.by_clock else None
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
            values = steps.read(own)
            yield Block(
                values[:, :size],
                values[:, size:],
                None if steps.rewards is None else steps.rewards[own],
                grouping.lengths[part],
                grouping.ends[part],
                steps.finals(grouping.closing_rows[part]),
                extra_columns(grouping.rows[own]) if extras.size else None,
                steps.acted[own],
                cameras.shots(frames, slice(own[0], own[-1] + 1)),
            )

    log = Log(blocks, fields, tuple(column_names(actions)), extras=extras, costs=roles.costs, cameras=cameras.cameras)
    _describe_actions(log, parsed, choices, matches)
    log.ends_known = grouping.ends_known
    one_flag = {"terminal", "done", "timeout"} & set(roles.single) in ({"terminal"}, {"done"})
    log.time_outs_as_ends = Hint.POSSIBLE if one_flag and not parsed.options.done else Hint.NONE
    log.episode_ids = _episode_ids(parsed, grouping)
    log.scores = _scores(parsed, grouping) if "score" in roles.single else None
    log.habits = {"bridge": steps.rules.to_json(), "series": grouping.series, "in_charge": in_charge}
    log.habits["bridged_share"] = float(steps.bridged.mean())
    log.in_charge = {name: words.commonest(parsed, name, grouping.rows, grouping.lengths) for name in in_charge}
    if parsed.decimal:
        log.habits["decimal"] = parsed.decimal
    if parsed.times:
        log.habits["times"] = parsed.times.habits
        log.start_times = _start_times(parsed.times.wall[grouping.rows[offsets]])
    time_notes = parsed.times.notes if parsed.times else []
    log.notes = [_mapping(parsed), *roles.notes, *_left_out(parsed, grouping), *time_notes, *parsed.notes]
    if log.scores is None and not parsed.options.scores_file:
        log.notes += map(names.success_note, names.called(roles.left_out, names.SUCCESS)[:1])
    log.warnings = roles.warnings + parsed.warnings + cameras.warnings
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


def _mapping(parsed: Parsed) -> str:
    roles = parsed.roles
    chosen = {"action": listed(roles.action, 6), "episode": listed(roles.episode + roles.stream)}
    chosen["time"] = listed(roles.time)
    chosen |= {"cost" if role == "reward" and roles.costs else role: name for role, name in roles.single.items()}
    return "Columns: " + "; ".join(f"{role} = {name}" for role, name in chosen.items() if name) + "."


def _left_out(parsed: Parsed, grouping: Grouping) -> list[str]:
    reasons = parsed.roles.left_out
    unused = [name for name in parsed.roles.sample if name in reasons and name not in grouping.series]
    by_reason = collections.defaultdict(list)
    for name in unused:
        by_reason[reasons[name]].append(name or "(unnamed)")
    summary = [f"Columns left out: {listed((name or '(unnamed)' for name in unused), 30)}."] if unused else []
    return summary + [f"{listed(own, 30)}: {reason}." for reason, own in by_reason.items()]


def _episode_ids(parsed: Parsed, grouping: Grouping) -> list[str] | None:
    """What a file of scores may call each episode: its id, the name of its file, or its date."""
    first_rows = grouping.rows[starts_of(grouping.lengths)]
    if not parsed.options.scores_file:
        return grouping.labels
    if parsed.roles.episode and not grouping.labels:
        texts = list(parsed.texts[parsed.roles.episode[0]])
        ids = [texts[code] for code in id_codes(parsed, parsed.roles.episode[0])[first_rows]]
    else:
        tables = (parsed.parts[part] for part in parsed.small["part"][first_rows])
        ids = [table.path.name if table.path else "" for table in tables]
    by_file = not grouping.labels or len(ids) == len(parsed.parts) > 1
    return ids if by_file and len(set(ids)) == len(ids) else grouping.labels


def _scores(parsed: Parsed, grouping: Grouping) -> np.ndarray:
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
        parsed.notes.append(f"{name} changes within episodes, so each is scored by its last value.")
    return scores


def _adds_up(name: str, moves: np.ndarray) -> bool:
    """Whether an episode's last value can stand for all of it, as that of a running total does."""
    rises, falls = (moves > 0).sum(), (moves < 0).sum()
    named = hints.says(hints.RUNNING, name) or hints.says(hints.TOTAL, name)
    return bool(named or not rises or not falls or rises + falls <= RESTLESS * len(moves))
