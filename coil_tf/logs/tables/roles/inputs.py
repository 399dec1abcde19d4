"""Which of the columns without another role a policy gets to see, and why not the others."""

import numpy as np
import pyarrow.compute as pc

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import in_number_order
from coil_tf.logs import cameras
from coil_tf.logs.log import warning
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds, picture_cells
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles import propensity, suspects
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


def choose(roles: Roles) -> Roles:
    options, given = roles.options, roles.observation
    offered = [name for name in (*given, *roles.free()) if picture_cells.holds_pictures(roles.sample[name])]
    if options.pictures and not offered:
        raise CoilError(cameras.NO_CAMERAS)
    used = [name for name in offered if name in given] or (offered if options.pictures else [])
    roles = roles.without(dict.fromkeys(offered, "pictures"))
    chosen = list(roles.observation) if given else _named_family(roles)
    others = f"not named like {chosen[0]}; --observation takes any columns" if chosen else ""
    others = "not named by --observation" if options.observation else others
    if chosen and not options.observation:
        chosen += [name for name in roles.free() if name in roles.disturbances and name not in chosen]
    members = set(chosen)
    reasons = {name: _reason_against(roles, name) for name in roles.free() if name not in members}
    if not others:
        reasons, doubts = suspects.reconsider(roles, reasons)
        chosen, roles = [name for name, reason in reasons.items() if not reason], roles.saying(doubts)
    categories = tuple(name for name in chosen if roles.kind(name) is Kind.WORDS)
    numbers = [name for name in chosen if roles.kind(name) is not Kind.WORDS and name not in roles.time]
    roles = roles.but(observation=tuple(numbers if others else in_number_order(numbers)), categories=categories)
    roles = roles.without({name: reason or others for name, reason in reasons.items() if reason or others})
    roles = roles.without({name: "a time" for name in categories if name in roles.time})
    roles = roles if options.observation else propensity.leave_out(roles)

    used = used or ([] if roles.observation else offered)
    roles = roles.but(cameras=tuple(used), left_out={n: why for n, why in roles.left_out.items() if n not in used})
    if not roles.observation and not used:
        raise _nothing_to_observe(roles)
    return roles.saying(warning(cameras.unseen(offered))) if offered and not used else roles


def _nothing_to_observe(roles: Roles) -> CoilError:
    problem = "no column of numbers is left to observe"
    reasons = {**dict.fromkeys(roles.categories, "words"), **roles.left_out}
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
    if name in roles.disturbances and kind is not Kind.OTHER:
        return None
    if hints.says(hints.OTHER_STEP, name):
        return suspects.ANOTHER_STEP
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
    if (hints.says(hints.ID, name) and not _is_measurement(roles, name)) or (kind in NUMERIC and _counts(roles, name)):
        return suspects.ID
    if names.plain(name) == "t" and (name != "T" or kinds.mostly_rises(roles.sample.numbers(name))):
        return "a time"
    return _reason_in_name(roles, name) or (None if kind in NUMERIC else _reason_against_words(roles, name))


def _counts(roles: Roles, name: str) -> bool:
    """Return whether it numbers the rows in the first column, or is a plant's counter of batches or records."""
    if name == next(iter(roles.sample)) and kinds.numbers_rows(kinds.values_of(roles.sample[name][:1000])):
        return True
    return roles.by_clock and hints.says(hints.COUNTER, name) and kinds.counts_up(roles.sample.numbers(name))


def _is_measurement(roles: Roles, name: str) -> bool:
    """An id is no fraction that goes up and down from row to row, as an `ID fan speed` or a `Seed rate` does."""
    values = roles.sample.numbers(name)
    if roles.kind(name) is not Kind.NUMBERS or kinds.is_whole(values) or kinds.mostly_rises(values):
        return False
    return kinds.change_share(values) > 0.2


def _reason_in_name(roles: Roles, name: str) -> str | None:
    plain, in_plant = names.plain(name), roles.by_clock or roles.costs
    if name in roles.misnamed and (plain not in names.STEP or in_plant):
        return None
    if plain == "return" and in_plant and kinds.change_share(roles.sample.numbers(name)) > 0.2:
        return None
    if plain in names.REWARD + names.SCORE and len(plain) > 1 or hints.says(hints.OUTCOME, name):
        return suspects.OUTCOME
    worded_name = roles.kind(name) is Kind.WORDS and plain.endswith("_name") and not plain.startswith(names.EPISODE)
    if plain in ROLE_NAMES or (hints.says(hints.JARGON, name) and not in_plant and not worded_name):
        return suspects.RECORD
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
