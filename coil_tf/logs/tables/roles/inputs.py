"""Which of the columns without another role a policy gets to see, and why not the others."""

import numpy as np
import pyarrow.compute as pc

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import in_number_order
from coil_tf.logs import cameras
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds, picture_cells
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import cell_text, hints, names

SINGLE_ROLES = {
    "reward": names.REWARD,
    "terminal": names.TERMINAL,
    "timeout": names.TIMEOUT,
    "done": names.DONE,
    "start": names.START,
    "step": names.STEP,
    "score": names.SCORE,
}
ROLE_NAMES = {name for usual in (*SINGLE_ROLES.values(), names.EPISODE) for name in usual if len(name) > 1}
NUMERIC = (Kind.NUMBERS, Kind.FLAGS)
LONGEST_LABEL = 60  # characters, on average
REASONS_SHOWN = 4


def choose(roles: Roles, options: ReadOptions) -> None:
    offered = set_aside(roles, options)
    if options.observation:
        chosen, others = roles.observation, "not named by --observation"
    else:
        chosen = _named_family(roles)
        others = f"not named like {chosen[0]}; --observation takes any columns" if chosen else ""
    if others:
        chosen = [name for name in chosen if name not in roles.time]
        roles.categories = [name for name in chosen if roles.kind(name) is Kind.WORDS]
        roles.observation = [name for name in chosen if roles.kind(name) is not Kind.WORDS]
    for name in roles.free():
        if reason := _reason_against(roles, name) or others:
            roles.left_out[name] = reason
        else:
            (roles.categories if roles.kind(name) is Kind.WORDS else roles.observation).append(name)
    if not others:
        roles.observation = in_number_order(roles.observation)
    settle(roles, offered)
    if not roles.observation and not roles.cameras:
        raise _nothing_to_observe(roles)
    roles.watched = [name for name in (*roles.observation, *roles.left_out) if _is_worth_watching(roles, name)]


def _nothing_to_observe(roles: Roles) -> CoilError:
    problem = "no column of numbers is left to observe"
    reasons = dict.fromkeys(roles.categories, "words") | roles.left_out
    for name in reasons:
        if roles.kind(name) is Kind.WORDS and (word := _word_among_numbers(roles, name)):
            return CoilError(
                f"{problem}: {name} holds {word!r:.60} among its numbers, so it counts as text; correct such cells"
            )
    each = [f"{name or '(unnamed)'}: {reason}" for name, reason in reasons.items()][:REASONS_SHOWN]
    if len(reasons) > REASONS_SHOWN:
        each.append("...")
    why = f" ({'; '.join(each)})" if each else ""
    return CoilError(f"{problem}{why}; pick them from {listed(roles.sample)} with --observation")


def _word_among_numbers(roles: Roles, name: str) -> str | None:
    """The first cell that is text, if at least as many are numbers."""
    texts = [text for text in roles.sample[name].drop_null().to_pylist() if not cell_text.is_missing(text)]
    words = [text for text in texts if not cells.looks_numeric(text)]
    return words[0] if 0 < len(words) <= len(texts) / 2 else None


def _named_family(roles: Roles) -> list[str]:
    """The columns named like observations, unless that is chance: a pump's `State`, or `O2` among other gases."""
    named = hints.family(roles.free(), names.OBSERVATION, least_worded=2)
    if not any(roles.kind(name) in NUMERIC for name in named):
        return []
    if names.plain(named[0]).startswith(("obs", "feature")) or cells.holds_vectors(roles.sample[named[0]]):
        return named
    members = set(named)
    others = [
        n for n in roles.free() if n not in members and roles.kind(n) in NUMERIC and not _reason_against(roles, n)
    ]
    is_switch = len(named) == 1 and len(np.unique(kinds.values_of(roles.sample[named[0]]))) <= 2
    in_plant = roles.by_clock or any(map(hints.is_measured, others))
    return [] if others and (is_switch or (in_plant and len(others) >= len(named))) else named


def _reason_against(roles: Roles, name: str) -> str | None:
    column, kind = roles.sample[name], roles.kind(name)
    if hints.says(hints.OTHER_STEP, name):
        return "belongs to another step"
    if hints.says(hints.TIME, name) or (kind not in NUMERIC and kinds.holds_times(column)):
        return "a time"
    if kind is Kind.OTHER:
        return "neither numbers nor words"
    if kind is Kind.NUMBERS and hints.says(hints.REMARK, name) and kinds.only_starts_like_numbers(column):
        return "free text"
    if kind in NUMERIC and (hints.is_measured(name) or hints.says(hints.RETURN_PIPE, name)):
        return None
    if not name:
        return "has no name"
    if hints.says(hints.ID, name):
        return "an id or a row number"
    if kind in NUMERIC and name == next(iter(roles.sample)) and kinds.numbers_rows(kinds.values_of(column[:1000])):
        return "an id or a row number"
    if (
        kind in NUMERIC
        and roles.by_clock
        and hints.says(hints.COUNTER, name)
        and kinds.counts_up(kinds.values_of(column))
    ):
        return "an id or a row number"
    if names.plain(name) == "t" and (name != "T" or kinds.mostly_rises(kinds.values_of(column))):
        return "a time"
    return _reason_in_name(roles, name) or (None if kind in NUMERIC else _reason_against_words(roles, name))


def _reason_in_name(roles: Roles, name: str) -> str | None:
    plain, in_plant = names.plain(name), roles.by_clock or roles.costs
    if name in roles.misnamed and (plain not in names.STEP or in_plant):
        return None
    if plain == "return" and in_plant and kinds.change_share(kinds.values_of(roles.sample[name])) > 0.2:
        return None
    if plain in names.REWARD + names.SCORE and len(plain) > 1 or hints.says(hints.OUTCOME, name):
        return "an outcome, which is not known when acting"
    worded_name = roles.kind(name) is Kind.WORDS and plain.endswith("_name") and not plain.startswith(names.EPISODE)
    if plain in ROLE_NAMES or (hints.says(hints.JARGON, name) and not in_plant and not worded_name):
        return "named like a record of the run, not an observation"
    return None


def _reason_against_words(roles: Roles, name: str) -> str | None:
    if hints.says(hints.REMARK, name):
        return "free text"
    if roles.kind(name) is Kind.EMPTY:
        return None  # numbers may follow
    if hints.says(hints.WORDED_OUTCOME, name) or any(_restates(name, action) for action in roles.action):
        return "an outcome, or the action in other words"
    filled = cells.blank_as_null(roles.sample[name]).drop_null()
    if len(filled) < len(roles.sample[name]) / 2:
        return "text that is mostly empty"
    if len(filled.unique()) > len(filled) / 2 or pc.mean(pc.utf8_length(filled)).as_py() > LONGEST_LABEL:
        return "free text or ids, which seldom repeat"
    return None


def _restates(name: str, action: str) -> bool:
    """As `Valve status` does `Valve [%]`."""
    return f"_{hints.key(action)}_" in f"_{hints.key(name)}_"


def _is_worth_watching(roles: Roles, name: str) -> bool:
    if not roles.by_clock and name in roles.left_out:
        return False
    named = any(hints.says(pattern, name) for pattern in (hints.MACHINE, hints.PERSON, hints.MODE))
    if not named or hints.unit(name) or roles.kind(name) in (Kind.EMPTY, Kind.OTHER):
        return False
    return roles.kind(name) is not Kind.NUMBERS or kinds.is_whole(kinds.values_of(roles.sample[name][:1000]))


def set_aside(roles: Roles, options: ReadOptions) -> list[str]:
    """Keeps the columns of pictures from the other inputs, and returns them."""
    offered = [name for name in (*roles.observation, *roles.free()) if picture_cells.holds_pictures(roles.sample[name])]
    if options.pictures and not offered:
        raise CoilError(cameras.NO_CAMERAS)
    roles.cameras = [name for name in offered if name in roles.observation] or (offered if options.pictures else [])
    for name in offered:
        roles.leave_out(name, "pictures")
    return offered


def settle(roles: Roles, offered: list[str]) -> None:
    """Once the other inputs are chosen."""
    if not roles.observation:
        roles.cameras = roles.cameras or offered
    for name in roles.cameras:
        del roles.left_out[name]
    if offered and not roles.cameras:
        roles.warnings.append(cameras.unseen(offered))
