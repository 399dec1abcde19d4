"""A formula's columns at each of a table's steps, with their gaps imputed as those of the inputs are."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.formulas.evaluation import Value, Words
from coil_tf.formulas.rows import check_words, evaluate_rows, first_fault
from coil_tf.formulas.tree import Column, Formula, Node, Number, Operation, Word
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.tables import words
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.imputation import longest_gap
from coil_tf.logs.tables.imputation.outliers import Nature, survey
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.times import TimeColumn
from coil_tf.schema.clock import DAY, SECOND
from coil_tf.schema.imputer import Imputer, Rules
from coil_tf.schema.matching import spelling_aside


class Operands:
    """`natures` has the columns in which outliers count as gaps. Only the `kept` steps need a value."""

    def __init__(
        self,
        parsed: Parsed,
        grouping: Grouping,
        formula: Formula,
        natures: Mapping[str, Nature],
        kept: np.ndarray | slice = slice(None),
    ) -> None:
        self._parsed, self._rows, self._restarts = parsed, grouping.action_rows, grouping.restarts
        self._longest_gap, self.remarks = longest_gap(parsed, grouping), Remarks()
        self._kept = np.zeros(len(self._rows), bool)
        self._kept[kept] = True
        self._lost = np.zeros(len(self._rows), bool)  # a gap there has no recent value to take
        self.formula = dataclasses.replace(formula, root=self._with_dates(formula))
        self._columns = {name: self._read(name, natures.get(name, Nature.CODE)) for name in formula.columns}
        try:
            check_words(self.formula, self._columns)
        except CoilError as error:  # a word may be misspelt, or only not occur in this log
            self.remarks += warning(f"{error}.")

    def evaluate(self, formula: Formula) -> np.ndarray:
        """Return the formula's or a term's value at each step, with NaN in long gaps. Any other NaN is refused."""
        values = evaluate_rows(formula, self._columns, self._restarts, len(self._rows))
        faults = np.isnan(values) & self._kept & ~self._lost
        if fault := first_fault(formula, np.where(faults, np.nan, 0), self._columns, self._restarts):
            problem = f"has no value for {formula.option}, as {fault.cause}; guard it, as in a / b if b != 0 else 0"
            raise self._parsed.refusal(self._rows[fault.row], None, problem)
        return values

    def _read(self, name: str, nature: Nature) -> Value:
        parsed = self._parsed
        if name in parsed.operands:
            if np.isnan(parsed.operands[name]).all():
                raise CoilError(f"{self.formula.option} uses {name}, which holds no numbers; fill it in or use another")
            return self._imputed(name, parsed.operands[name][self._rows], nature)
        if name in parsed.roles.time + parsed.roles.stamps:
            if not (times := parsed.times or parsed.stamps):
                raise CoilError(f"{self.formula.option} needs the times in {name}; pass --time to see what they lack")
            return times.wall[self._rows] / SECOND
        column = self._words(name)
        codes = self._imputed(name, column.codes[parsed.codes[name][self._rows]], Nature.CODE)
        return dataclasses.replace(column, codes=codes) if column.labels else codes

    def _words(self, name: str) -> Words:
        """Return the index of the label for each of a column's texts, and last for an empty cell."""
        parsed = self._parsed
        counts = np.bincount(parsed.codes[name].astype(np.int64) + 1, minlength=len(parsed.texts[name]) + 1)
        named = {spelling_aside(node.text) for node in self.formula.nodes if isinstance(node, Word)}
        choice = words.read_choice(parsed, name, counts[1:], meant=named)
        # Where cells are often empty, as under `Alarm`, that is a state of its own and no gap.
        blank = -1.0 if counts[0] > words.STATUS_SHARE * counts.sum() and not choice.spellings else np.nan
        labels = choice.spellings or tuple(map(str, choice.labels))
        return Words(np.append(choice.values, blank), labels, flag=bool(choice.spellings))

    def _imputed(self, name: str, values: np.ndarray, nature: Nature) -> np.ndarray:
        column = values[:, None]
        findings = survey(column.__getitem__, len(values), [nature])
        if not findings.dirty[0]:
            return values
        bridged = Imputer(Rules(findings.usual, findings.fences, self._longest_gap), 1).in_detail(
            column, self._restarts
        )
        gaps, outliers, lost = (flags[:, 0] for flags in (bridged.gaps, bridged.outliers, bridged.lost))
        self._lost |= lost
        if name in self.formula.previous_columns:
            self._lost[1:] |= lost[:-1]
        for flags, noun, remark in ((gaps & ~outliers, "gap", note), (outliers, "outlier", warning)):
            if len(steps := np.flatnonzero(flags & self._kept)):
                self.remarks += remark(
                    f"{self.formula.option} takes an earlier value of {name} for {counted(len(steps), noun)}, "
                    f"first at {self._parsed.place(self._rows[steps[0]])}."
                )
        return np.where(lost, np.nan, bridged.values[:, 0])

    def _with_dates(self, formula: Formula) -> Node:
        """Return the tree with seconds in place of each date or time in quotes that meets the column of times."""
        timed, changed = self._parsed.roles.time + self._parsed.roles.stamps, dict[Node, Node]()
        for node in formula.nodes:
            changed[node] = node
            if isinstance(node, Operation):
                columns = [own for own in node.operands if isinstance(own, Column) and formula.name_of(own) in timed]
                quoted = [own for own in node.operands if isinstance(own, Word)]
                sides = self._in_seconds(formula, columns[0], quoted[0]) if columns and quoted else {}
                operands = tuple(sides.get(own, changed[own]) for own in node.operands)
                changed[node] = dataclasses.replace(node, operands=operands)
        return changed[formula.root]

    def _in_seconds(self, formula: Formula, column: Column, word: Word) -> dict[Node, Node]:
        """Return both sides of a comparison. A bare date stands for its whole day, and a bare time for every day's."""
        hour = Operation(column.place, "remainder", (column, Number(column.place, DAY / SECOND)))
        if clock := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", word.text.strip()):
            hours, minutes, seconds = map(int, clock.groups("0"))
            return {column: hour, word: Number(word.place, 3600 * hours + 60 * minutes + seconds)}
        times = self._parsed.times or self._parsed.stamps
        date = TimeColumn([word.text], times.clock if times else None)
        try:
            date.add_rows([pa.array([word.text])], str)
            moment = Number(word.place, date.finish().wall[0] / SECOND)
        except CoilError:
            raise formula.error(word, "is no date or time; write '2025-10-01', '14:30' or both") from None
        day = Operation(column.place, "subtract", (column, hour))
        return {column: column if ":" in word.text else day, word: moment}
