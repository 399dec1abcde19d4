"""Giving a run a larger budget or another candidate to keep, so that it ends as if it had had that from the start."""

import re
import shutil
from pathlib import Path

from coil_tf.base.files import Json, staged_folder, write_json
from coil_tf.base.options import flag
from coil_tf.runs.folder import EARLIER, START, WRITTEN_BY_US, remove
from coil_tf.runs.run import RECORD, Run

BUDGETS = ("max_stages", "steps")  # no method has both


def raised_budget(run: Run, given: Json) -> str | None:
    """The name of the budget, if `given` has more of it than the run."""
    limited = (name for name in BUDGETS if run.settings.get(name) is not None and name in given)
    return next((name for name in limited if given[name] > run.settings[name]), None)


def changed_option(run: Run, given: Json) -> str | None:
    """Return the name of the option that `given` changes, among those that a run lets change."""
    keeps_another = given.get("keep") not in (None, run.settings["keep"])
    return raised_budget(run, given) or ("keep" if keeps_another else None)


def keep_a_copy(run: Run, name: str) -> Path:
    """The run as it is now, in a folder that is a run too."""
    value = "default" if run.settings[name] is None else run.settings[name]
    target = run.path / EARLIER / f"{flag(name).lstrip('-')}-{value}"
    if target.exists() and not run.result:  # an attempt that was stopped made it, and may have cut the checkpoints
        return target
    with staged_folder(target, replace=True) as copy:
        for entry in run.path.iterdir():
            if entry.name not in (RECORD, START) and not WRITTEN_BY_US.fullmatch(entry.name):
                continue
            if entry.is_dir():
                shutil.copytree(entry, copy / entry.name)
            else:
                shutil.copy2(entry, copy / entry.name)
    return target


def reopen(run: Run, name: str, value: int | str) -> None:
    """Writing the record is what changes the run: a crash leaves it with its old budget, or unfinished with the new."""
    remove(run.path, re.compile("tensorboard"))  # its events cannot be cut back as the logs are
    changed = {part: run.record[part] | {name: value} for part in ("given", "settings")}
    write_json(run.path / RECORD, run.record | changed | {"result": None})


def had_before(run: Run, name: str) -> bool:
    """Whether the run held such a file under a smaller budget."""
    return any((run.path / EARLIER).glob(f"*/{name}"))
