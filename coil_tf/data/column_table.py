"""One table of a dataset's columns: role, type, unit, range, gaps, and why."""

from coil_tf.base.text import listed
from coil_tf.data.dataset import Dataset
from coil_tf.logs.fields import with_starts
from coil_tf.schema.schema import Column

MOST_ROWS, WIDEST_NAME = 300, 60


def columns_of(dataset: Dataset) -> tuple[Column, ...]:
    """A log of arrays, or one that an earlier release read, has only the stored ones."""
    spec, (least, most) = dataset.spec, (dataset.columns[name].tolist() for name in ("min", "max"))
    if spec.schema.columns:
        return spec.schema.columns
    spans = [(part.name, "observation", start, start + part.size) for part, start in with_starts(spec.fields)]
    spans += [(name, "action", at, at + 1) for at, name in enumerate(spec.action_names, spec.input_size)]
    spans += [("reward", "reward", len(least) - 1, len(least))] if dataset.has_step_rewards else []
    found = [Column(name, role, low=min(least[a:b]), high=max(most[a:b])) for name, role, a, b in spans]
    found += [Column(category.name, "observation", "words") for category in spec.extras.categories]
    return (*found, *(Column(camera.name, "observation", "pictures") for camera in spec.cameras))


def column_lines(dataset: Dataset) -> list[str]:
    spec, columns = dataset.spec, columns_of(dataset)
    labels = {category.name: category.labels for category in spec.extras.categories}
    rows = [["Column", "Role", "Type", "Unit", "Range", "Gaps", "Why"]]
    for column in columns[:MOST_ROWS]:
        own = spec.labels_of(column.name) if column.name in spec.action_names else ()
        values = listed(labels.get(column.name) or spec.spellings.get(column.name) or own, 4)
        values = values or ("" if column.low is None else f"{column.low:.5g} to {column.high:.5g}")
        gaps = f"{max(column.gaps, 0.001):.1%}" if column.gaps else ""
        name = column.name[:WIDEST_NAME] or "(unnamed)"
        rows.append([name, column.role, column.type, column.unit, values[:WIDEST_NAME], gaps, column.why])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"... and {len(columns) - MOST_ROWS:,} more, which --json lists."] * (len(columns) > MOST_ROWS)
