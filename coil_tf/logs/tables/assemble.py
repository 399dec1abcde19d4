"""Tables into a log."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import natural
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.fields import Field, column_names
from coil_tf.logs.log import Block, Log, batches, starts_of
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.tables.episodes import Grouping, group, id_codes
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.table import Table


def log_from_tables(tables: Iterable[Table], options: ReadOptions, stack: ExitStack, ids_alone: bool = False) -> Log:
    parsed = Parsed(tables, options, scratch_folder(stack))
    grouping, roles = group(parsed, ids_alone), parsed.roles
    fields, actions = (tuple(Field(n, parsed.sizes[n]) for n in part) for part in (roles.observation, roles.action))
    size, offsets, rewards = (
        sum(field.size for field in fields),
        starts_of(grouping.lengths),
        parsed.small.get("reward"),
    )
    labels, label_of_code = _labels(parsed)

    def blocks() -> Iterator[Block]:
        for part in batches(grouping.lengths, max(1, BLOCK_VALUES // parsed.matrix.width)):
            rows = grouping.rows[offsets[part.start] :][: grouping.lengths[part].sum()]
            values, closing = parsed.matrix.read(rows), grouping.closing_rows[part]
            finals = np.full((len(closing), size), np.nan)
            finals[closing >= 0] = parsed.matrix.read(closing[closing >= 0])[:, :size]
            acted = label_of_code[values[:, size:].astype(int)] if labels else values[:, size:]
            step_rewards = None if rewards is None else rewards[rows]
            yield Block(values[:, :size], acted, step_rewards, grouping.lengths[part], grouping.ends[part], finals)

    log = Log(blocks, fields, tuple(column_names(actions)), labels, notes=[_mapping(parsed), *parsed.notes])
    log.episode_ids = _episode_ids(parsed, grouping.rows[offsets]) if options.scores_file else None
    log.scores = _scores(parsed, grouping) if "score" in roles.single else None
    if closed := int((grouping.closing_rows >= 0).sum()):
        log.notes.append(f"Read {counted(closed, 'row')} without action or reward as last observations, not steps.")
    return log


def _mapping(parsed: Parsed) -> str:
    roles = parsed.roles
    chosen = {"action": listed(roles.action, 6), "episode": listed(roles.episode + roles.stream), **roles.single}
    return "Columns: " + "; ".join(f"{role} = {name}" for role, name in chosen.items() if name) + "."


def _labels(parsed: Parsed) -> tuple[tuple[str, ...], np.ndarray]:
    words = list(parsed.texts[parsed.roles.action[0]]) if parsed.worded_actions else []
    if len(words) > limits.DISCRETE_ACTIONS:
        raise CoilError(
            f"the column {parsed.roles.action[0]} holds {len(words):,} different texts; pick another with --action"
        )
    spellings: dict[str, str] = {}
    for word in words:
        if spellings.setdefault(word.casefold(), word) != word:
            raise CoilError(f"has the actions {spellings[word.casefold()]!r} and {word!r}; spell each action one way")
    index = {word: place for place, word in enumerate(sorted(words, key=natural))}
    return tuple(index), np.array([index[word] for word in words])


def _episode_ids(parsed: Parsed, first_rows: np.ndarray) -> list[str] | None:
    """What a file of scores may call each episode: its id, or the name of its file."""
    if parsed.roles.episode:
        texts = list(parsed.texts[parsed.roles.episode[0]])
        ids = [texts[code] for code in id_codes(parsed, parsed.roles.episode[0])[first_rows]]
    else:
        tables = (parsed.parts[part] for part in parsed.small["part"][first_rows])
        ids = [table.path.name if table.path else "" for table in tables]
    return ids if len(set(ids)) == len(ids) else None


def _scores(parsed: Parsed, grouping: Grouping) -> np.ndarray:
    """Each episode's score, which may be written on all its rows or on one."""
    values, name, starts = parsed.small["score"], parsed.roles.single["score"], starts_of(grouping.lengths)
    ordered = values[grouping.rows]
    closing = np.where(grouping.closing_rows >= 0, values[grouping.closing_rows], np.nan)
    latest = np.maximum.reduceat(np.where(np.isnan(ordered), -1, np.arange(len(ordered))), starts)
    scores = np.where(np.isnan(closing), np.where(latest >= 0, ordered[latest], np.nan), closing)
    if not (finite := np.isfinite(scores)).all():
        raise parsed.refusal(grouping.rows[starts[np.argmin(finite)]], name, "has no score for this episode; add one")
    if not parsed.options.score and (np.fmin.reduceat(ordered, starts) < np.fmax.reduceat(ordered, starts)).any():
        raise CoilError(f"{name} changes within an episode; pass --score {name} for its last value, or --reward {name}")
    return scores
