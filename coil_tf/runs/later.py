"""Reading a later log as a run's own was read, for `--init` and `evaluate --on`."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.data.convert import convert_later, load_dataset, locate_file, resolve_source
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.logs import readers
from coil_tf.logs.options import RETURNS
from coil_tf.logs.sources import reading
from coil_tf.runs.resuming import same_dataset
from coil_tf.runs.run import Run, actor_and_run
from coil_tf.schema.schema import Column, Schema

OF_THE_FILE = ("columns", "encoding", "separator", "decimal", "date_order", "sheet", "split")
BOUNDS = ("action_low", "action_high")


def dataset_for(source: Any, given: Json, init: Any, resumed: Run | None) -> Dataset:
    """Return the dataset to train on. A run that is resumed does not need the policy that it started from."""
    if not resumed:
        return load_later(source, given, init)
    if init and source is not None:
        with suppress(CoilError):
            return same_dataset(resumed, load_later(source, given, init), {})
    return same_dataset(resumed, source, given)


def load_later(source: Any, given: Json, init: Any) -> Dataset:
    """As `load_dataset`, but what `given` leaves open is read as the log of the policy `init` was."""
    if not init or type(source).__name__ == "MinariDataset":
        return load_dataset(source, **given)
    found, options = resolve_source(source, given)
    actor, run = actor_and_run(init)
    if isinstance(found, Dataset) or found == "demo":
        return found if isinstance(found, Dataset) else load_dataset(found, **options)
    path, _ = locate_file(found, "auto")
    with reading(path):
        reader = readers.formats()[readers.recognise(path)]
    own_format = ((run.data.get("source") if run else None) or {}).get("format")
    is_table, schema = reader.FORMATS[0] == "table", actor.spec.schema
    earlier = options_of(run, path) if run and own_format in reader.FORMATS else {}
    # The schema names columns only where the table has them. The new log brings its own environment.
    dropped = {"env", *(schema.options() if is_table else ()), *(RETURNS if options.keys() & set(RETURNS) else ())}
    options = {name: value for name, value in earlier.items() if name not in dropped} | options
    if is_table and actor.spec.action_size == 1 and not options.keys() & {"action", "env", *BOUNDS}:
        options = {"action_type": "discrete" if actor.spec.discrete else "continuous"} | options
    return convert_later(found, options, schema_of(actor.spec) if is_table or actor.spec.extras.task else None)


def options_of(run: Run, path: Path) -> Json:
    """Those that the run's log was read with, as far as they hold for the log at `path`."""
    source = run.data.get("source") or {}
    same_kind = path.is_dir() or Path(source.get("file", "")).suffix.lower() in ("", path.suffix.lower())
    dropped = ["scores_file", *(() if _may_be_scaled(source) else BOUNDS), *(() if same_kind else OF_THE_FILE)]
    options = {name: value for name, value in source.get("options", {}).items() if name not in dropped}
    if ":" in options.get("env", ""):  # only an id that the user has just typed may import its module
        del options["env"]
    return options


def _may_be_scaled(source: Json) -> bool:
    """Actions from -1 to 1 need the run's bounds to get their units. Any others would only be clipped by them."""
    scale = source.get("options", {}).get("action_scale")
    return bool(scale == "normalized" or (scale is None and source.get("format") == "rllib"))


def schema_of(spec: Spec) -> Schema:
    """Earlier releases stored no columns, but a policy knows its inputs and its actions."""
    if spec.schema.columns:
        return spec.schema
    columns = [Column(field.name, "observation") for field in spec.fields]
    columns += [Column(category.name, "observation", "words") for category in spec.extras.categories]
    columns += [Column(camera.name, "observation", "pictures") for camera in spec.cameras]
    columns += [Column(name, "action") for name in spec.action_names]
    return dataclasses.replace(spec.schema, columns=tuple(columns))
