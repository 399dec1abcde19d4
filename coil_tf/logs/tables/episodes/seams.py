"""Files that follow one another in time, but whose values disagree although their headers do not."""

import numpy as np

from coil_tf.logs.log import Remarks, warning
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.parse import Parsed

FEWEST_ROWS, JUDGED_ROWS, NEAR_ROWS, MOST_FILES, MOST_COLUMNS = 24, 200, 5, 400, 200
OTHER_SCALE = 20  # times; cents are 100


def check(parsed: Parsed, grouping: Grouping) -> Remarks:
    """Warn of a column that is on another scale, or in other words, from some file on."""
    if len(parsed.parts) < 2 or not (times := parsed.times) or not parsed.roles.by_clock:
        return Remarks()
    spans = [range(*own) for own in zip(parsed.starts, [*parsed.starts[1:], parsed.matrix.rows], strict=True)]
    spans = sorted((own for own in spans if len(own) >= FEWEST_ROWS), key=lambda own: times.instants[own[0]])
    if len(spans := spans[:: 1 + len(spans) // MOST_FILES]) < 2:
        return Remarks()
    picked = [np.r_[own[:NEAR_ROWS], own[:: 1 + len(own) // JUDGED_ROWS], own[-NEAR_ROWS:]] for own in spans]
    rows, edges = np.concatenate(picked), np.cumsum([len(own) for own in picked])[:-1]
    names = [name for name, size in parsed.sizes.items() if size == 1 and name not in grouping.series][:MOST_COLUMNS]
    columns = dict(zip(names, parsed.read(rows, names).T, strict=True))
    columns |= {name: values[rows] for name, values in parsed.operands.items() if name not in columns}
    if "reward" in parsed.small:
        columns[parsed.roles.reward] = parsed.small["reward"][rows]
    said = []
    for name, values in columns.items():
        files = [own[np.isfinite(own)] for own in np.split(values, edges)]
        find = _other_words if name in parsed.choice_counts else _other_scale
        if all(map(len, files)) and (seam := find(files)):
            said.append(
                f"From {parsed.place(spans[seam][0])} on, {name} has other values than in every file before. "
                "If its unit or its wording changed, convert the files to one."
            )
    return warning(*said[:5])


def _other_words(files: list[np.ndarray]) -> int | None:
    """Return the first file from which on several words are used, and none of the several before."""
    words = [set(own.tolist()) for own in files]
    for seam in range(1, len(files)):
        before, after = set().union(*words[:seam]), set().union(*words[seam:])
        if min(len(before), len(after)) > 1 and not before & after:
            return seam
    return None


def _other_scale(files: list[np.ndarray]) -> int | None:
    """Return the first file from which on all are far larger or smaller, or lie apart after a jump."""
    low, middle, high = np.array([np.quantile(own, [0.1, 0.5, 0.9]) for own in files]).T
    if not (low < high).all():  # a setting, which may well be changed
        return None
    size = np.maximum(np.abs(low), np.abs(high))
    for seam in range(1, len(files)):
        jump = abs(np.median(files[seam][:NEAR_ROWS]) - np.median(files[seam - 1][-NEAR_ROWS:]))
        sudden = jump > max(abs(middle[seam] - middle[seam - 1]) / 2, (high - low)[seam - 1 : seam + 1].min())
        for lower, upper in ((slice(seam), slice(seam, None)), (slice(seam, None), slice(seam))):
            if OTHER_SCALE * size[lower].max() < size[upper].min() or (sudden and high[lower].max() < low[upper].min()):
                return seam
    return None
