"""Checking that a resumed run is the same run."""

from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath
from coil_tf.base.options import as_typed, flag
from coil_tf.data.convert import load_dataset
from coil_tf.data.dataset import Dataset, is_dataset, with_environment
from coil_tf.runs.extending import BUDGETS, changed_option
from coil_tf.runs.folder import REPLACING, check_available
from coil_tf.runs.run import RECORD, Run, load_run
from coil_tf.runs.settings import INCIDENTAL, Request


def earlier_run(out: StrPath | None, resume: bool, overwrite: bool, names_data: bool = True) -> Run | None:
    """Return the run to resume, or None after checking that `out` is free for a new one."""
    if resume and overwrite:
        raise CoilError("--resume keeps a run and --overwrite replaces it; pass one of them")
    if resume and (out is None or (Path(out) / RECORD).exists()):
        run = load_run(out)
        if (run.path / REPLACING).exists():
            cure = f"run that command again, or delete {run.path / REPLACING} to resume the old run"
            raise CoilError(f"still holds the old run, as `train --overwrite` was stopped early; {cure}", run.path)
        return run
    if out is not None:
        check_available(Path(out), overwrite)
    if resume and not names_data:
        cure = "run the first command again, with its dataset and options"
        raise CoilError(f"holds no run to resume, perhaps as it was stopped before training began; {cure}", out)
    return None


def resumed_options(run: Run, options: Json) -> Json:
    """Return the recorded settings, so that nothing is chosen anew. Only the budget and --keep may differ."""
    asked = Request.checked({name: value for name, value in options.items() if name not in INCIDENTAL})
    for name, value in asked.given.items():
        if as_typed(run.settings.get(name)) != as_typed(value) and name != changed_option(run, asked.given):
            raise _other_setting(run, name, as_typed(value))
    made = [own["name"] for own in (run.result or {}).get("candidates", [])]
    if run.result and asked.get("keep") not in (None, *made):
        cure = f"--keep one of {', '.join(made)}" if made else "train again with the default recipe"
        raise CoilError(f"has no candidate {asked.get('keep')}; {cure}", run.path)
    recorded = run.settings | {"device": None, "xla": None}  # the machine may be another
    return recorded | {name: value for name, value in options.items() if value is not None}


def _other_setting(run: Run, name: str, now: str) -> CoilError:
    then = run.settings.get(name)
    if then is None:
        cause = f"was started without {flag(name)}"
    elif name in BUDGETS:
        cause = f"has {flag(name)} {then}, which can be raised but not lowered to {now}"
    else:
        cause = f"was started with {flag(name)} {as_typed(then)}, not {now}"
    return CoilError(f"{cause}; leave the option out to resume, or start a new run", run.path)


def same_dataset(run: Run, source: StrPath | Dataset | None, reading: Json) -> Dataset:
    """Load the run's own dataset, or `source` if that holds the same episodes."""
    dataset = load_dataset(_dataset_of(run) if source is None else source, **reading)
    if dataset.checksum != run.data["checksum"] and _same_source(run, dataset):
        dataset = load_dataset(_dataset_of(run))  # an earlier release read that file in another way
    _check_same_data(run, dataset)
    return with_environment(dataset, run.environment.id) if run.environment else dataset


def _same_source(run: Run, dataset: Dataset) -> bool:
    then, now = ([source.get("sha256"), source.get("options")] for source in (run.data["source"], dataset.source))
    return then[0] is not None and then == now


def _dataset_of(run: Run) -> Path:
    path = Path(run.data["path"])
    if not is_dataset(path):
        raise CoilError(f"its dataset is no longer at {path}; name the dataset or the original log again", run.path)
    return path


def _check_same_data(run: Run, dataset: Dataset) -> None:
    if dataset.checksum != run.data["checksum"]:
        then = f"{run.data['steps']:,} steps, checksum {run.data['checksum'][:8]}"
        now = f"{dataset.steps:,} steps, checksum {dataset.checksum[:8]}"
        raise CoilError(f"was started on other data ({then}; now {now}); resume on that, or use --init", run.path)
