"""The wide benchmark's tables, from its cells."""

from collections.abc import Iterable

import catalogue
import numpy as np

from coil_tf.base.files import Json
from coil_tf.experiments.tables import markdown_table

Results = dict[str, dict[str, list[Json]]]  # by log and method, a cell for each seed
CLONES, NEAR = ("bc", "bc-10%"), 10


def score(cell: Json, mean_return: float) -> float:
    floor, ceiling = cell["scale"]
    return float(100 * (mean_return - floor) / (ceiling - floor))


def mean_score(cells: list[Json]) -> float:
    return float(np.mean([score(cell, cell["return"]) for cell in cells]))


def tables(results: Results) -> str:
    judged = {name: own["default"] for name, own in results.items() if own.get("default")}
    whole = {name: own for name, own in results.items() if all(own.get(method) for method in ("default", *CLONES))}
    return "\n".join([_by_log(results), _by_group(whole), _by_candidate(judged)])


def _by_log(results: Results) -> str:
    def entry(cells: list[Json]) -> str:
        seeds = "; ".join(f"{mean_score([cell]):.0f}" for cell in cells)
        return f"{mean_score(cells):.0f} ({seeds})" if cells[1:] else seeds

    def kept(cells: list[Json]) -> str:
        return "; ".join(dict.fromkeys(own["name"] for cell in cells for own in cell["candidates"] if own["kept"]))

    rows = [[name, *map(entry, own.values()), kept(own.get("default", []))] for name, own in results.items()]
    return markdown_table(["log", *next(iter(results.values())), "kept"], rows)


def _by_group(results: Results) -> str:
    def row(label: str, names: Iterable[str]) -> list[str]:
        some = [results[name] for name in names if name in results]
        if not some:
            return [label, "0", *[""] * 5]
        ours = np.array([mean_score(own["default"]) for own in some])
        clones = np.array([max(mean_score(own[method]) for method in CLONES) for own in some])
        noise = [max(200 * cell["standard_error"] / np.ptp(cell["scale"]) for cell in own["default"]) for own in some]
        seconds = np.median([np.mean([cell["seconds"] for cell in own["default"]]) for own in some])
        figures = (
            len(some),
            ours.mean(),
            clones.mean(),
            (ours >= clones - NEAR).sum(),
            (ours + noise < 0).sum(),
            seconds,
        )
        return [label, *(f"{figure:.0f}" for figure in figures)]

    sealed = [name for name, task in catalogue.TASKS.items() if task.sealed]
    groups = {"all": results, "open": results.keys() - sealed, "sealed": sealed, "the seven": catalogue.SEVEN}
    heads = ["logs", "count", "default", "the better clone", "within 10 of it, or above", "below the log", "seconds"]
    return markdown_table(heads, [row(*group) for group in groups.items()])


def _by_candidate(judged: dict[str, list[Json]]) -> str:
    """Without a candidate that was kept, the one that the judge rates next is."""

    def loss_without(cell: Json, name: str) -> float:
        others = [own for own in cell["candidates"] if own["name"] not in (name, "twin")]
        if not others or not any(own["kept"] and own["name"] == name for own in cell["candidates"]):
            return 0.0
        return score(cell, cell["return"]) - score(cell, max(others, key=lambda own: own["gain"] or 0)["return"])

    rows = []
    for name in dict.fromkeys(own["name"] for cells in judged.values() for cell in cells for own in cell["candidates"]):
        losses = {log: np.mean([loss_without(cell, name) for cell in cells]) for log, cells in judged.items()}
        worst = max(losses, key=lambda log: float(losses[log]))
        rows.append([name, f"{np.mean(list(losses.values())):.1f}", f"{losses[worst]:.0f}, on {worst}"])
    return markdown_table(["without", "the mean loses", "and a log at most"], rows)
