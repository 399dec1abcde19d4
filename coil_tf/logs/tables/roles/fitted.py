"""A later table under an earlier log's schema: its columns get the names and the roles that they had there."""

import dataclasses

from coil_tf.base.options import declared
from coil_tf.logs.formula_options import columns_used
from coil_tf.logs.log import Remarks, warning
from coil_tf.logs.options import RETURNS, ReadOptions
from coil_tf.logs.tables.cells.kinds import Sample
from coil_tf.schema.matching import find, units_differ
from coil_tf.schema.schema import FORMULA


def applied(sample: Sample, options: ReadOptions) -> tuple[Sample, ReadOptions, Remarks]:
    """An option wins over the schema. A role whose columns the table lacks is guessed, as in any other."""
    if not (schema := options.fitted):
        return sample, options, Remarks()
    known = {column.name: column for column in schema.columns if column.type != FORMULA}
    formulas = {column.role: column.name for column in schema.columns if column.type == FORMULA}
    found = {name: own[0] for name, own in find(known, sample).items() if len(own) == 1}
    other_units = {name: own for name, own in found.items() if units_differ(name, own)}
    spellings = {own: name for name, own in found.items() if name not in other_units}
    sample = Sample({spellings.get(name, name): column for name, column in sample.items()})

    given, defaults = options.given(), {}
    for option, names in schema.options().items():
        if option in ("observation", "disturbance"):  # a caller may leave words out
            names = tuple(name for name in names if name in found or known[name].type != "words")
        overruled = option in given or (option in RETURNS and given.keys() & set(RETURNS))
        if names and not overruled and (option in formulas or all(name in found for name in names)):
            names = tuple(other_units.get(name, name) for name in names)
            defaults[option] = names if declared(ReadOptions)[option].many else ",".join(names)
    if schema.clock and schema.clock.every and not options.episode_every and (options.time or "time" in defaults):
        defaults["episode_every"] = schema.clock.every
    operands = {name for text in formulas.values() for name in columns_used(text, list(known))}
    changed = [name for name in other_units if known[name].role in ("action", *RETURNS) or name in operands]
    said = (f"The log has {other_units[name]} where the run's had {name}; convert it." for name in changed)
    return sample, dataclasses.replace(options, **defaults), warning(*said)  # type: ignore[arg-type]
