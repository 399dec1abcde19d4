"""Which of a log's arrays are used, what each of them is, and how they are joined into rows."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import natural
from coil_tf.logs import cameras, keys, masks
from coil_tf.logs.fields import Category, Extras, Field, Label, Mask, column_names
from coil_tf.logs.log import Block, End, Log
from coil_tf.logs.members import encoded, holds_numbers, holds_words, members, width, words_of
from coil_tf.logs.options import ReadOptions
from coil_tf.schema.schema import Schema

MOST_CHOICES = 64  # of each part of an action that has several; more whole numbers than this are an amount
FEW_WORDS = 16  # more than this are a category only if they repeat
SURVEY_ROWS = 2**16

Declared = Mapping[str, list[range]]  # by an action's member, the choices of each column; none for amounts


@dataclass
class Episode:
    observations: Any  # an array, or a dict or tuple of them, with a row a step and perhaps one more
    actions: Any
    rewards: Any
    end: End
    costs: bool = False  # `rewards` holds costs, whose sign is still to be turned
    beside: Mapping[str, Any] = field(default_factory=dict)  # the source's other arrays, where a mask may be


class Layout:
    """Numbers are laid out from the sample alone. Words, choices and masks take a pass over their own arrays."""

    def __init__(
        self, sample: Episode, episodes: Callable[[], Iterable[Episode]], options: ReadOptions, declared: Declared
    ) -> None:
        keys.refuse_options(options, (*keys.FOR_TABLES, "decimal"), "arrays")
        self._disturbances = options.disturbance
        self._episodes, self._options, self._costs = episodes, options, sample.costs
        self.notes: list[str] = []
        self.warnings: list[str] = []
        observations, actions = members(sample.observations), members(sample.actions)
        choice = self._choose_cameras(observations)
        self.cameras = cameras.Cameras(
            choice.cameras, observations, lambda: (members(e.observations) for e in episodes() if length_of(e))
        )
        self.warnings += choice.warnings + self.cameras.warnings
        self.observation_keys, self._categories = self._choose_observations(observations, choice)
        self._action_keys, self._action_words, self._numerals = self._choose_actions(actions)
        self.fields = tuple(Field(key or "observation", width(observations[key])) for key in self.observation_keys)
        limits.check_width(sum(field.size for field in self.fields))
        limits.check_width(sum(width(actions[key]) for key in self._action_keys))
        self._names_of = {
            key: column_names((Field(key or "action", width(actions[key])),)) for key in self._action_keys
        }
        self._action_names = tuple(name for names in self._names_of.values() for name in names)
        self.sizes = sum(field.size for field in self.fields), len(self._action_names)

        self._mask_source = masks.MaskSource.find(observations, sample.beside, options.mask)
        self._masks: list[tuple[Mask, np.ndarray]] = []
        self._integer_action = self.sizes[1] == 1 and actions[self._action_keys[0]].dtype.kind in "iub"
        self._choices: masks.Labels = {self._names_of[key][0]: words for key, words in self._action_words.items()}
        self._find_numbered_choices(actions, declared)
        if self._mask_source:
            self._settle_masks(self._mask_source, sample, declared)
        self.width = sum(self.sizes) + self._extras().size

    def arrays(self, episode: Episode) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """Those in use: of the observation, of the action and of the masks."""
        observations, actions = members(episode.observations), members(episode.actions)
        allowed = self._mask_source.arrays(observations, episode.beside) if self._mask_source and self._masks else {}
        return (
            {key: observations[key] for key in (*self.observation_keys, *self._categories, *self.cameras.keys)},
            {key: actions[key] for key in self._action_keys},
            allowed,
        )

    def observations(self, arrays: Mapping[str, Any], rows: slice) -> np.ndarray:
        if not self.observation_keys:
            return np.empty((len(range(len(arrays[self.cameras.keys[0]]))[rows]), 0), np.float32)
        return joined(arrays[key][rows] for key in self.observation_keys)

    def actions(self, arrays: Mapping[str, Any], rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """The actions, and which rows have all their words."""
        parts = {key: array[rows] for key, array in arrays.items()}
        parts |= {
            key: np.array([float(word or "nan") for word in words_of(parts[key]) or ()]) for key in self._numerals
        }
        indices = {key: encoded(parts[key], words) for key, words in self._action_words.items()}
        acted = joined(indices.values()).min(1) >= 0 if indices else None
        return joined((parts | {key: index.clip(0) for key, index in indices.items()}).values()), acted

    def extras(
        self, observations: Mapping[str, Any], allowed: Mapping[str, Any], actions: np.ndarray, rows: slice
    ) -> np.ndarray | None:
        parts = [encoded(observations[key][rows], labels) for key, labels in self._categories.items()]
        values = joined(array[rows] for array in allowed.values()) if allowed else np.empty(0)
        for mask, columns in self._masks:
            parts.append(values[:, columns].astype(np.float32))
            parts[-1][np.arange(len(actions)), self._taken(mask, actions)] = 1  # what was done cannot be impossible
        return joined(parts) if parts else None

    def log(self, blocks: Callable[[], Iterable[Block]]) -> Log:
        log = Log(blocks, self.fields, self._action_names, notes=self.notes, warnings=self.warnings)
        log.extras, log.costs, log.discrete = self._extras(), self._costs, self._integer_action or None
        if self.cameras.keys:
            log.cameras, log.schema = self.cameras.cameras, Schema(pictures=self.cameras.formats)
        if self._disturbances:
            inputs = [*(field.name for field in self.fields), *column_names(self.fields), *self._categories]
            named = keys.picked(list(dict.fromkeys(inputs)), self._disturbances, "--disturbance")
            log.schema = dataclasses.replace(log.schema, disturbances=tuple(named))
        labels = next(iter(self._choices.values()), ())
        if self.sizes[1] > 1:
            log.choices_by_name = {name: self._choices[name] for name in self._action_names if name in self._choices}
        elif self._action_words:
            log.labels, log.discrete = labels, True
        elif labels:
            log.discrete = True
            if len(labels) == int(labels[-1]) + 1 - int(labels[0]):
                log.choices = range(int(labels[0]), int(labels[-1]) + 1)
        return log

    def _extras(self) -> Extras:
        categories = tuple(Category(key, labels) for key, labels in self._categories.items())
        return Extras(categories, None, tuple(mask for mask, _ in self._masks))

    def _picked(self, arrays: Mapping[str, Any], role: str, patterns: tuple[str, ...]) -> list[str]:
        usable = _usable(arrays)
        if not usable:
            raise CoilError(f"its {role}s are {'images, ' * (role == 'action')}text or empty; add a vector of numbers")
        picked = keys.picked(usable, patterns, f"--{role}") if patterns and usable != [""] else usable
        if unused := [key for key in usable if key not in picked]:
            self.notes.append(f"Left out: {listed(unused)}.")
        return picked

    def _note_skipped(self, arrays: Mapping[str, Any], unusable_words: Iterable[str], role: str) -> None:
        skipped = [key for key, array in arrays.items() if not holds_numbers(array) and not holds_words(array)]
        if skipped := skipped + list(unusable_words):
            self.notes.append(f"Skipped {role}s that are images or text: {listed(skipped)}.")

    def _choose_cameras(self, arrays: Mapping[str, Any]) -> cameras.Choice:
        has_numbers = any(holds_numbers(array) for array in arrays.values())
        return cameras.choose(cameras.cameras_in(arrays), _usable(arrays), has_numbers, self._options)

    def _choose_observations(
        self, arrays: Mapping[str, Any], choice: cameras.Choice
    ) -> tuple[list[str], dict[str, tuple[str, ...]]]:
        offered = cameras.cameras_in(arrays)
        rows = len(arrays[self.cameras.keys[0]]) if self.cameras.keys else 0
        arrays = {key: array for key, array in arrays.items() if key not in offered}
        if choice.cameras and (unused := [key for key in offered if key not in choice.cameras]):
            self.notes.append(f"Cameras left out: {listed(unused)}.")
        if choice.cameras and (choice.cameras_only or not _usable(arrays)):
            keys.picked(offered, choice.patterns, "--observation")  # refuses what is left, as it fits nothing
            picked = []
            if unused := _usable(arrays):
                self.notes.append(f"Left out: {listed(unused)}.")
        else:
            picked = self._picked(arrays, "observation", choice.patterns)
        numeric = [key for key in picked if holds_numbers(arrays[key])]
        if not numeric and not choice.cameras:
            raise CoilError("its observations are text or empty; add at least one that is a number or a picture")
        worded = [key for key in picked if key not in numeric]
        a_step = [key for key in worded if len(arrays[key]) == (len(arrays[numeric[0]]) if numeric else rows)]
        found = self._different("observations", a_step, words_of, limits.CATEGORIES)
        for key in (key for key in a_step if key not in found and key in self._options.observation):
            raise CoilError(
                f"{key} has more than {limits.CATEGORIES:,} different values, the limit for a category; "
                "group them, or leave it out of --observation"
            )
        most = max(FEW_WORDS, sum(map(length_of, self._episodes())) // 2) if found else 0
        labels = {key: tuple(sorted(words - {""})) for key, words in found.items()}
        categories = {key: words for key, words in labels.items() if 1 < len(words) <= most}
        self._note_skipped(arrays, (key for key in worded if key not in categories), "observation")
        return numeric, categories

    def _choose_actions(self, arrays: Mapping[str, Any]) -> tuple[list[str], dict[str, tuple[str, ...]], list[str]]:
        """The keys, the labels of those in words, and those whose text is only numbers."""
        picked = self._picked(arrays, "action", self._options.action)
        texts = [key for key in picked if holds_words(arrays[key])]
        numerals = [key for key in texts if _are_numerals(words_of(arrays[key][:SURVEY_ROWS]) or [])]
        worded = [key for key in texts if key not in numerals]
        most = limits.DISCRETE_ACTIONS if len(picked) == 1 else MOST_CHOICES
        found = self._different("actions", worded, words_of, most)
        free_text = [key for key in worded if not found.get(key, set()) - {""}]
        if free_text and (len(free_text) == len(picked) or set(free_text) & set(self._options.action)):
            raise CoilError(
                f"{free_text[0] or 'the action'} is not one of at most {most:,} different words, the limit for a "
                "choice; group them, or check --action"
            )
        self._note_skipped(arrays, free_text, "action")
        if gappy := [key or "action" for key, words in found.items() if "" in words and key not in free_text]:
            self.notes.append(f"Steps with no word for {listed(gappy)} are not imitated.")
        words = {key: tuple(sorted(found[key] - {""})) for key in worded if key not in free_text}
        return [key for key in picked if key not in free_text], words, numerals

    def _find_numbered_choices(self, arrays: Mapping[str, Any], declared: Declared) -> None:
        """One column of numbers is left to `prepare`, unless a mask needs its labels now."""
        options, alone = self._options, self.sizes[1] == 1
        if options.action_type == "continuous" or (alone and not self._mask_source and not any(declared.values())):
            return
        if options.env and not self._mask_source and not any(declared.values()):
            return  # its action space knows better
        if (options.action_low or options.action_high) and all(a.dtype.kind in "iub" for a in arrays.values()):
            return  # bounds for nothing but whole numbers say that they are amounts
        kinds, most = ("fiub", limits.DISCRETE_ACTIONS) if alone else ("iub", MOST_CHOICES)
        whole = [key for key in self._action_keys if arrays[key].dtype.kind in kinds and declared.get(key) != []]
        found = self._different("actions", whole, _whole_cells, most, by_column=True)
        for key, cells in found.items():
            values: list[set[int]] = [set() for _ in self._names_of[key]]
            for column, value in cells:
                values[column].add(value)
            for column, choices in enumerate(declared.get(key, [])[: len(values)]):
                values[column].update(choices[: most + 1])
            if max(map(len, values)) <= most:
                self._choices |= {name: tuple(sorted(v)) for name, v in zip(self._names_of[key], values, strict=True)}
        numbered = [name for key in whole for name in self._names_of[key]]
        if not alone and (chosen := [name for name in numbered if name in self._choices]):
            self.notes.append(f"Took {listed(chosen)} as choices; --action-type continuous overrides that.")
        if not alone and (amounts := [name for name in numbered if name not in self._choices]):
            self.notes.append(
                f"Took {listed(amounts)} as continuous: a discrete action has at most {MOST_CHOICES} whole values."
            )

    def _different(
        self, part: str, wanted: list[str], cells_of: Callable[[np.ndarray], Any], most: int, by_column: bool = False
    ) -> dict[str, set[Any]]:
        """Each array's different cells over the whole log. One is dropped if they are too many, unfit or absent."""
        found: dict[str, set[Any]] = {key: set() for key in wanted}
        for episode in filter(length_of, self._episodes()) if found else ():
            arrays = members(getattr(episode, part))
            found = {key: cells for key, cells in found.items() if key in arrays}
            for key in list(found):
                for rows in _slices(len(arrays[key])):
                    cells = cells_of(arrays[key][rows])
                    found[key].update(cells or ())
                    if cells is None or len(found[key] - {""}) > most * (width(arrays[key]) if by_column else 1):
                        del found[key]
                        break
            if not found:
                break
        return found

    def _settle_masks(self, source: masks.MaskSource, sample: Episode, declared: Declared) -> None:
        """A mask that was found by its name and does not fit is only a warning; one that was asked for is refused."""
        fixed = [name for key, names in self._names_of.items() if declared.get(key) for name in names]
        choices = {name: self._choices[name] for name in self._action_names if name in self._choices}
        try:
            self._masks = masks.assigned(source.arrays(members(sample.observations), sample.beside), choices, fixed)
            forbidden = self._count_forbidden()
        except CoilError as error:
            self._masks = []
            problem = f"{listed(source.paths, 4)} cannot serve as a mask: {error}"
            if self._options.mask:
                raise CoilError(f"{problem}; give a 1 for each allowed choice, or check --mask") from error
            self.warnings.append(f"{problem}. The policy may answer with any action.")
            if self.sizes[1] == 1 and not self._action_words and not fixed:
                self._choices = {}
            return
        self._choices |= {mask.action: mask.labels for mask, _ in self._masks}
        self.notes.append(f"Took {listed(source.paths, 4)} as saying which choices are allowed.")
        if forbidden:
            self.warnings.append(f"The mask forbids {counted(forbidden, 'logged choice')}; those count as allowed.")

    def _count_forbidden(self) -> int:
        forbidden = total = 0
        for episode in self._episodes():
            if not (length := length_of(episode)):
                continue
            _, action_arrays, allowed = self.arrays(episode)
            if any(len(array) - length not in (0, 1) for array in allowed.values()):
                raise CoilError("it does not have a row a step")
            for rows in _slices(length):
                values = joined(array[rows] for array in allowed.values())
                if not np.isin(values, (0, 1)).all():
                    raise CoilError("it holds something other than 0 and 1")
                actions, acted = self.actions(action_arrays, rows)
                for mask, columns in self._masks:
                    taken = values[np.arange(len(actions)), columns[self._taken(mask, actions)]]
                    forbidden += int((taken[slice(None) if acted is None else acted] == 0).sum())
                    total += len(actions)
        if forbidden > masks.MOST_FORBIDDEN_SHARE * total:
            raise CoilError(f"it forbids {forbidden / total:.0%} of the logged choices")
        return forbidden

    def _taken(self, mask: Mask, actions: np.ndarray) -> np.ndarray:
        column = actions[:, self._action_names.index(mask.action)]
        return masks.taken_columns(mask, column, indexed=isinstance(mask.labels[0], str))


def length_of(episode: Episode) -> int:
    return max((len(array) for array in members(episode.actions).values()), default=0)


def _usable(arrays: Mapping[str, Any]) -> list[str]:
    return sorted((key for key, array in arrays.items() if holds_numbers(array) or holds_words(array)), key=natural)


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    parts = [np.asarray(array).reshape(len(array), -1) for array in arrays]
    if any(part.dtype.kind not in "fiub" for part in parts):
        raise CoilError("an observation or action holds something other than numbers; correct it")
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _slices(rows: int) -> Iterator[slice]:
    return (slice(start, min(start + SURVEY_ROWS, rows)) for start in range(0, rows, SURVEY_ROWS))


def _whole_cells(array: np.ndarray) -> list[tuple[int, Label]] | None:
    """The different pairs of a column and a value. None unless all values are whole."""
    values = joined([array])
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == np.rint(values))).all():
        return None
    if np.abs(values.astype(np.float64)).max() > 2**24:  # a stored row could not tell them apart
        return None
    return [(index, int(value)) for index, column in enumerate(values.T) for value in np.unique(column)]


def _are_numerals(words: list[str]) -> bool:
    try:
        return bool(np.isfinite([float(word) for word in set(words) - {""}]).all()) and any(words)
    except ValueError:
        return False
