"""What a policy was learned from, by date and by who was in charge."""

import collections
import math

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset

MOST_GROUPS, PARTS_WITHOUT_DATES = 12, 5


def origins(dataset: Dataset, trained_on: np.ndarray, cloned: np.ndarray | None) -> list[Json]:
    """A table for each way to group the episodes."""

    def counts(name: str, members: np.ndarray) -> Json:
        return {
            "name": name,
            "episodes": int(members.sum()),
            "trained_on": int(members[trained_on].sum()),
            "cloned": None if cloned is None else int(members[cloned].sum()),
            "mean_return": None if dataset.returns is None else float(dataset.returns[members].mean()),
        }

    ways = [(name, _by_label(labels)) for name, labels in dataset.in_charge.items()]
    ways.append(
        ("Date", _by_date(dataset.start_times))
        if dataset.start_times
        else ("Place in the log", _by_place(len(dataset)))
    )
    return [{"by": by, "groups": [counts(*group) for group in groups.items()]} for by, groups in ways]


def _by_label(labels: list[str]) -> dict[str, np.ndarray]:
    array, usual = np.array(labels, object), collections.Counter(labels).most_common(MOST_GROUPS)
    groups = {label or "(empty)": array == label for label in sorted(label for label, _ in usual)}
    rest = ~np.any(list(groups.values()), 0)
    return groups | ({"(all others)": rest} if rest.any() else {})


def _by_date(start_times: list[str]) -> dict[str, np.ndarray]:
    """By months if there are several, and otherwise in equal runs of days."""
    days = np.array(start_times, "datetime64[s]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    if 4 <= len(each := np.unique(months)) <= MOST_GROUPS:
        return {str(month): months == month for month in each}
    elapsed = (days - days.min()).astype(np.int64)
    width = math.ceil((elapsed.max() + 1) / MOST_GROUPS)
    parts = elapsed // (width if width == 1 else 7 * math.ceil(width / 7))
    groups = (parts == part for part in np.unique(parts))
    return {_span(days[members].min(), days[members].max()): members for members in groups}


def _by_place(count: int) -> dict[str, np.ndarray]:
    places = np.arange(count)
    parts = np.array_split(places, min(count, PARTS_WITHOUT_DATES))
    return {_span(f"{p[0] + 1:,}", f"{p[-1] + 1:,}"): (places >= p[0]) & (places <= p[-1]) for p in parts}


def _span(first: object, last: object) -> str:
    return str(first) if first == last else f"{first} to {last}"
