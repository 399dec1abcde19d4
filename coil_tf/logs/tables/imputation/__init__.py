"""A table's steps in their order, with gaps and outliers bridged, counted and named."""

import collections
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.base.records import MatrixWriter
from coil_tf.base.text import counted, listed
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.log import Remarks
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.imputation import outliers
from coil_tf.logs.tables.imputation.outliers import Findings, Nature
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.logs.tables.words import Choice
from coil_tf.schema.clock import HOUR, usual_step
from coil_tf.schema.imputer import Imputer, Rules, is_sentinel

# The longest gap that is bridged: this share of an episode, but no longer than that, and at least so many rows.
GAP_SHARE, GAP_TIME, GAP_ROWS = 1 / 8, 4 * HOUR, 3
MOSTLY_LOST = 0.5  # of a column, for it to be left out
MUCH = 0.1  # of a column or of the steps, for a warning
MOST_REWARDS_MISSING = 0.3
FEWEST_IMITATED = 0.01
NAMED_OUTLIERS, NAMED_COLUMNS = 5, 8

Read = Callable[[np.ndarray], np.ndarray]


@dataclass
class Tally:
    """What one named column lacked."""

    gaps: int = 0  # rows, outliers too
    lost: int = 0
    outliers: int = 0
    first_gap: int = -1
    examples: list[tuple[int, float]] = field(default_factory=list)  # steps with an outlier, and its value


@dataclass(frozen=True)
class Imputed:
    roles: Roles  # without the inputs that are past bridging
    read: Read  # the observations and actions of any steps
    amounts: np.ndarray | None  # [steps, terms] of the reward or the cost
    acted: np.ndarray  # false for the steps not to imitate
    rules: Rules  # for the observations
    bridged_share: float  # of the steps, with a gap among their inputs
    ranges: Mapping[str, tuple[float, float]]  # by column, of its real values
    gaps: Mapping[str, float]  # by column, the share of steps

    def finals(self, parsed: Parsed, closing_rows: np.ndarray) -> np.ndarray:
        """The observations on closing rows, with NaN where there is none or an outlier."""
        finals = np.full((len(closing_rows), self.rules.usual.shape[1]), np.nan)
        if (closing_rows >= 0).any() and finals.size:
            finals[closing_rows >= 0] = parsed.read(closing_rows[closing_rows >= 0], self.roles.observation)
            Imputer(self.rules, finals.shape[1]).in_detail(finals, np.ones(len(finals), bool))
        return finals


def longest_gap(parsed: Parsed, grouping: Grouping) -> int:
    """Return the most rows over which an earlier value stands in for a missing one."""
    rows = GAP_SHARE * np.median(grouping.lengths)
    if parsed.times and (step := usual_step(parsed.times.instants[grouping.rows[:10_000]])):
        rows = min(rows, GAP_TIME / step)
    return max(GAP_ROWS, int(rows))


class Steps:
    """The steps as they were logged. `impute` bridges them, once the inputs are settled."""

    def __init__(self, parsed: Parsed, grouping: Grouping, choices: dict[str, Choice]) -> None:
        self._parsed, self._grouping, self._choices = parsed, grouping, choices
        self.count = len(grouping.rows)
        self._roles, self._places = parsed.roles, parsed.columns
        self._columns = {name: parsed.columns([name]) for name in parsed.sizes}
        self._findings = outliers.survey(self._raw, self.count, self._natures())
        self.dirty = bool(self._findings.dirty[self._places(parsed.roles.needed())].any())
        self._longest_gap, self._restarts = longest_gap(parsed, grouping), grouping.restarts
        self._tallies: dict[str, Tally] = {}
        self._passes = 0
        self.acted = np.ones(self.count, bool)
        self.bridged = np.zeros(self.count, bool)  # steps with a gap among their inputs
        self.read: Read = self._raw
        self._ranges = {
            name: (float(self._findings.ranges[0, own].min()), float(self._findings.ranges[1, own].max()))
            for name, own in self._columns.items()
        }
        self._notes: list[str] = []
        self._warnings: list[str] = []

    def logged(self, action: str) -> np.ndarray:
        """One action column, with NaN for gaps and outliers."""
        column, step = self._columns[action], max(1, BLOCK_VALUES // self._parsed.matrix.width)
        parts = [self._raw(np.arange(s, min(s + step, self.count)))[:, column] for s in range(0, self.count, step)]
        bridge = Imputer(self._rules(self._findings).of_columns(column), 1)
        bridged = bridge.in_detail(np.concatenate(parts))
        return np.asarray(np.where(bridged.gaps, np.nan, bridged.values)[:, 0])

    def impute(self, roles: Roles, amounts: np.ndarray | None) -> Imputed:
        self._roles = roles
        for name in roles.observation:
            if self._findings.empty[self._columns[name]].all():
                self._leave_out(name, "without a single reading")
        self._bridge_steps()
        hopeless = [name for name in self._roles.observation if self._tallies[name].lost > MOSTLY_LOST * self.count]
        if hopeless and not roles.options.observation:
            for name in hopeless:
                reason = f"missing in {self._tallies[name].gaps / self.count:.0%} of the rows, too many to impute"
                self._leave_out(name, reason)
                if roles.kind(name) is not Kind.EMPTY or self._tallies[name].gaps < (1 - FEWEST_IMITATED) * self.count:
                    self._warnings.append(
                        f"{name} is {reason}, so it is no input. If an empty cell means 'unchanged', fill it in."
                    )
            self._bridge_steps()
        amounts = None if amounts is None else self._bridge_rewards(roles.reward, amounts)
        self._report()
        return Imputed(
            self._roles.saying(Remarks(tuple(self._notes), tuple(self._warnings))),
            self.read,
            amounts,
            self.acted,
            self._rules(self._findings).of_columns(self._places(self._roles.observation)),
            float(self.bridged.mean()),
            self._ranges,
            {name: tally.gaps / self.count for name, tally in self._tallies.items()},
        )

    def _leave_out(self, name: str, reason: str) -> None:
        roles = self._roles
        if self._parsed.options.observation or roles.observation == (name,):
            raise CoilError(f"the column {name} is {reason}; fill it in, or pick others with --observation")
        self._roles = roles.without({name: reason})

    def _rules(self, findings: Findings) -> Rules:
        return Rules(findings.usual, findings.fences, self._longest_gap)

    def _raw(self, steps: np.ndarray) -> np.ndarray:
        matrix, grouping = self._parsed.matrix, self._grouping
        values = matrix.read(grouping.rows[steps])
        if grouping.later_rows is not None:
            actions = self._places(self._roles.action)
            values[:, actions] = matrix.read(grouping.later_rows[steps])[:, actions]
        for name in self._parsed.choice_counts:
            codes = np.nan_to_num(values[:, self._columns[name]], nan=-1).astype(np.int64)
            values[:, self._columns[name]] = np.append(self._choices[name].values, np.nan)[codes]
        return values

    def _natures(self) -> list[Nature]:
        roles = self._roles
        measured = Nature.SIGNAL if roles.by_clock or roles.costs else Nature.FEATURE
        coded = {name for name, choice in self._choices.items() if choice.labels}
        return [
            Nature.CODE if name in coded else measured for name, size in self._parsed.sizes.items() for _ in range(size)
        ]

    def _bridge_steps(self) -> None:
        parsed, names = self._parsed, self._roles.observation + self._roles.action
        places = self._places(names)
        self._tallies, self.acted = collections.defaultdict(Tally), np.ones(self.count, bool)
        self.bridged = np.zeros(self.count, bool)
        self.read = self._raw if len(places) == parsed.matrix.width else lambda steps: self._raw(steps)[:, places]
        if not self._findings.dirty[places].any():
            return
        self._passes += 1
        writer = MatrixWriter(parsed.scratch, f"bridged-{self._passes}", len(places))
        owners = [name for name in names for _ in self._columns[name]]
        with writing(parsed.scratch):
            rules = self._rules(self._findings).of_columns(places)
            self._bridge(self.read, rules, self._findings.medians[places], owners, writer.append)
            self.read = writer.close().read

    def _bridge_rewards(self, name: str, amounts: np.ndarray) -> np.ndarray:
        roles, terms = self._roles, amounts.shape[1]
        if (missing := np.isnan(amounts).any(1).mean()) > MOST_REWARDS_MISSING:
            cure = "write 0 where a step has none, or pass one value an episode with --score"
            cure = "leave out its emptiest column, or those rows with --where" if roles.objective else cure
            raise CoilError(
                f"the {'formula' if roles.objective else 'column'} {name} has no number in {missing:.0%} of the rows, "
                f"too many to impute; {cure}"
            )
        nature = Nature.COST if roles.costs or roles.by_clock else Nature.REWARD
        findings = outliers.survey(amounts.__getitem__, self.count, [nature] * terms)
        if findings.dirty.any():
            parts: list[np.ndarray] = []
            self._bridge(amounts.__getitem__, self._rules(findings), findings.medians, [name] * terms, parts.append)
            amounts = np.concatenate(parts)
        totals = amounts.sum(1)
        self._ranges[name] = float(totals.min()), float(totals.max())
        if nature is Nature.REWARD and (odd := is_sentinel(totals) & (np.abs(totals) > 9000)).any():
            step = int(np.argmax(odd))
            self._notes.append(f"Kept {self._cell(name, step, totals[step])} in {name} as a real reward.")
        return amounts

    def _bridge(
        self, read: Read, rules: Rules, medians: np.ndarray, owners: list[str], keep: Callable[[np.ndarray], None]
    ) -> None:
        """`owners` has each column's name."""
        roles = self._roles
        bridge, size = Imputer(rules, len(owners)), max(1, BLOCK_VALUES // len(owners))
        columns = collections.defaultdict(list)
        for column, name in enumerate(owners):
            columns[name].append(column)
        for start in range(0, self.count, size):
            steps = np.arange(start, min(start + size, self.count))
            raw = read(steps)
            bridged = bridge.in_detail(raw.copy(), self._restarts[steps])
            gap_rows, gap_columns = np.divmod(np.flatnonzero(bridged.gaps), len(owners))
            for name in dict.fromkeys(owners[column] for column in np.unique(gap_columns)):
                own, tally = columns[name], self._tallies[name]
                rows = np.unique(gap_rows[(gap_columns >= own[0]) & (gap_columns <= own[-1])])
                cells = np.ix_(rows, np.array(own))
                lost, is_outlier = bridged.lost[cells].any(1), np.argwhere(bridged.outliers[cells])
                tally.first_gap = tally.first_gap if tally.gaps else start + int(rows[0])
                tally.gaps, tally.lost = tally.gaps + len(rows), tally.lost + int(lost.sum())
                tally.outliers += len(np.unique(is_outlier[:, 0]))
                for row, column in is_outlier[: NAMED_OUTLIERS - len(tally.examples)]:
                    tally.examples.append((start + int(rows[row]), float(raw[rows[row], own[column]])))
                self.acted[start + (rows if name in roles.action else rows[lost])] = False
                self.bridged[start + rows] |= name in roles.observation
                # A row needs some value. A stale cost would add up to a false return, where a typical one does not.
                unknown = bridged.lost[cells] if name == roles.reward else np.isnan(bridged.values[cells])
                bridged.values[cells] = np.where(unknown, medians[own], bridged.values[cells])
            keep(bridged.values)

    def _place(self, name: str, step: int) -> str:
        observed = name in self._roles.observation
        return self._parsed.place((self._grouping.rows if observed else self._grouping.action_rows)[step])

    def _cell(self, name: str, step: int, value: float) -> str:
        return f"{value:.7g} at {self._place(name, step)}"

    def _report(self) -> None:
        roles = self._roles
        tallies = {name: tally for name, tally in self._tallies.items() if tally.gaps}
        skipped = self.count - int(self.acted.sum())
        if skipped > (1 - FEWEST_IMITATED) * self.count:
            worst = max(tallies, key=lambda name: tallies[name].gaps if name in roles.action else tallies[name].lost)
            raise CoilError(
                f"the column {worst} has no value in {tallies[worst].gaps / self.count:.0%} of the rows, which leaves "
                "too few steps to learn from; fill it in, or pick other columns"
            )
        gapped = {name: tally for name, tally in tallies.items() if tally.gaps > tally.outliers}
        if gapped:
            total = sum(tally.gaps - tally.outliers for tally in gapped.values())
            each = [self._describe_gaps(name, tally) for name, tally in gapped.items()]
            self._notes.append(f"Imputed {counted(total, 'gap')} from earlier values: {_some(each)}.")
        if each := [self._describe_outliers(name, tally) for name, tally in tallies.items() if tally.outliers]:
            self._warnings.append(f"Treated as gaps, being far from all other values: {_some(each)}.")
        if each := [
            f"{name} in {t.gaps / self.count:.0%}" for name, t in tallies.items() if t.gaps > MUCH * self.count
        ]:
            self._warnings.append(f"So much is missing that imputing it is partly a guess: {_some(each)} of the rows.")
        if skipped:
            (self._warnings if skipped > MUCH * self.count else self._notes).append(
                f"Not imitated: {counted(skipped, 'step')} without an action, without an earlier value to impute from, "
                f"or more than {self._longest_gap:,} rows into a gap."
            )
        extremes = {name: self._findings.extremes[self._columns[name]] for name in roles.observation + roles.action}
        if each := [f"{np.fmax.reduce(v):.7g} in {name}" for name, v in extremes.items() if not np.isnan(v).all()]:
            self._notes.append(f"Kept as real, though far from the other values: {_some(each)}. Empty any that is not.")

    def _describe_gaps(self, name: str, tally: Tally) -> str:
        statuses = self._choices[name].statuses if name in self._choices else self._parsed.statuses.get(name)
        words = [word for word, _ in collections.Counter(statuses).most_common(3)]
        such_as = f"{listed(words)}; " if words else ""
        first = "" if tally.outliers else f"first at {self._place(name, tally.first_gap)}"
        detail = f"{such_as}{first}".removesuffix("; ")
        return f"{tally.gaps - tally.outliers:,} in {name}" + (f" ({detail})" if detail else "")

    def _describe_outliers(self, name: str, tally: Tally) -> str:
        more = f" and {tally.outliers - len(tally.examples):,} more" if tally.outliers > len(tally.examples) else ""
        return f"in {name}, {', '.join(self._cell(name, *example) for example in tally.examples)}{more}"


def _some(parts: list[str]) -> str:
    more = len(parts) - NAMED_COLUMNS
    return "; ".join(parts[:NAMED_COLUMNS]) + (f"; and so in {counted(more, 'more column')}" if more > 0 else "")
