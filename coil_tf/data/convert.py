"""From whatever the user names to a converted dataset."""

import dataclasses
import difflib
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath, in_turn, staged_folder
from coil_tf.base.home import home, latest, remember_latest
from coil_tf.base.options import build, flag
from coil_tf.data import bookmarks
from coil_tf.data.dataset import Dataset, check_replaceable, is_dataset, with_environment
from coil_tf.data.episodes import TEMPORARY_PREFIX
from coil_tf.data.prepare import prepared
from coil_tf.data.store import write_store
from coil_tf.logs import catalogue, readers
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in, reading
from coil_tf.schema.schema import Schema

logger = logging.getLogger(__name__)

DEMO = Path(__file__).with_name("demo.hdf5")
DEMO_ENVIRONMENT = "Hopper-v5"
BUNDLED = {
    "demo": DEMO,
    "demo-plant": DEMO.with_name("demo-plant.csv"),
    "demo-plant-tomorrow": DEMO.with_name("demo-plant-tomorrow.csv"),
}
FINGERPRINT_SALT = "0.1.0"  # a change would orphan every cached dataset; a reader raises its REVISION instead
UNREAD_SUFFIXES = {".mp4", ".png", ".jpg"}  # they count only where a reader links to them


def convert(
    source: StrPath, format: str = "auto", *, out: StrPath | None = None, overwrite: bool = False, **options: Any
) -> Dataset:
    """Convert a log, and make it the default dataset of `train`. One that is converted already is not converted again.

    Args:
        source: A file, a folder, a D4RL name or a local Minari id.
        format: The log's format (default: found from its content).
        out: The dataset's folder (default: one under `COIL_TF_HOME`, by its name).
        overwrite: Replace another dataset at `out`.
        **options: Those of `coil-tf convert`, with underscores for dashes.

    Returns:
        The converted `Dataset`.

    Raises:
        CoilError: If the log cannot be read, an option is wrong, or `out` is taken.

    Example:
        >>> with open("tank.csv", "w") as file:
        ...     print("level,valve,reward", "0.1,0.9,1", "0.4,0.2,2", "0.3,0.4,2", "0.2,0.7,1", sep="\\n", file=file)
        >>> coil_tf.convert("tank.csv", action="valve", episode_length=2)
        <Dataset 'tank': 2 episodes, 4 steps>
    """
    target = None if out is None else Path(out).expanduser()
    dataset = _converted(str(source), format, target, overwrite, build(ReadOptions, options))
    remember_latest("dataset", dataset.path)
    return dataset


def load_dataset(source: StrPath | Dataset | Any = None, **options: Any) -> Dataset:
    """Return a `Dataset`, and convert it first if it is a log.

    Args:
        source: A converted dataset's folder or name, or anything that `convert` takes. By default it is the dataset
            converted last or, if there is none, the bundled `demo`.
        **options: Those of `convert`.

    Raises:
        CoilError: If there is no such dataset, it is damaged, or it cannot be converted.

    Example:
        >>> coil_tf.load_dataset("demo").name
        'demo'
    """
    if type(source).__name__ == "MinariDataset":
        return Dataset.from_minari(source, **options)
    found, options = resolve_source(source, options)
    if isinstance(found, Dataset):
        return found
    if found == "demo":
        return _converted("demo", "auto", None, False, build(ReadOptions, options))
    return convert(found, **options)


def convert_later(source: str, options: Json, fitted: Schema | None) -> Dataset:
    """As `convert`, under an earlier log's schema."""
    dataset = _converted(source, "auto", None, False, dataclasses.replace(build(ReadOptions, options), fitted=fitted))
    remember_latest("dataset", dataset.path)
    return dataset


@contextmanager
def inspected(source: StrPath | None, **options: Any) -> Iterator[tuple[Dataset, str]]:
    """What `load_dataset` would give, for the length of the block, and what to pass `load_dataset` for it later.

    Nothing is added to the cache. A bookmark of the log and its options lets later commands find it all the same.
    """
    found, options = resolve_source(source, options)
    if isinstance(found, Dataset):
        yield found, str(found.path)
        return
    job = _Conversion.of(found, "auto", build(ReadOptions, options))
    cached = _place_in_home(job.name, job.origin, overwrite=False)
    if _holds(cached, job.origin):
        if found != "demo":
            remember_latest("dataset", cached)
        yield job.opened(cached), str(cached)
        return
    with tempfile.TemporaryDirectory(prefix=TEMPORARY_PREFIX) as folder:
        with readers.opened(job.path, job.format, job.options) as log:
            write_store(prepared(log, job.options), Path(folder), job.name, job.origin)
        given = job.origin["options"]
        bookmark = None if found == "demo" else bookmarks.keep(job.name, job.origin["path"], given)
        yield job.opened(Path(folder)), str(bookmark) if bookmark and given else job.origin["path"]


def local_path(source: StrPath) -> Path:
    """The path that the user means: their own file, or else a bundled one of that name."""
    path = Path(source).expanduser()
    return path if path.exists() else BUNDLED.get(str(source), path)


def resolve_source(source: StrPath | Dataset | None, options: Json) -> tuple[Dataset | str, Json]:
    """A dataset that is converted already, or else the log to convert and its options."""
    read_options = build(ReadOptions, options)
    source = _default_source() if source is None else source
    if not isinstance(source, Dataset | str | os.PathLike):
        raise CoilError(f"a {type(source).__name__} is no dataset; use one of the Dataset.from_ methods")
    dataset = source if isinstance(source, Dataset) else _already_converted(source)
    if dataset is None:
        log, remembered = (str(source), {}) if str(source) in BUNDLED else bookmarks.followed(str(source))
        return log, remembered | {name: value for name, value in options.items() if value is not None}
    if given := [name for name in read_options.given() if name != "env"]:
        name = dataset.path if dataset.origin == dataset.path else dataset.name
        original = f" ({dataset.source['path']})" if "path" in dataset.source else ""
        raise CoilError(
            f"is converted already, so {flag(given[0])} cannot apply; pass the original log{original}", name
        )
    return with_environment(dataset, read_options.env) if read_options.env else dataset, {}


def is_converted(source: Any) -> bool:
    """Whether `load_dataset` would take it as it is, and read no log."""
    if source is None:
        return bool((last := latest("dataset")) and is_dataset(last))
    return isinstance(source, Dataset) or (
        isinstance(source, str | os.PathLike) and _already_converted(source) is not None
    )


def _default_source() -> StrPath:
    last = latest("dataset")
    if last and bookmarks.is_bookmark(last):
        logger.info("Using %s, inspected last.", bookmarks.followed(str(last))[0])
        return last
    if last and not is_dataset(last):
        logger.warning("%s, which was converted last, is gone.", last)
        last = None
    logger.info("Using %s.", f"{last}, converted last" if last else "the bundled dataset, demo")
    return last or "demo"


def _already_converted(source: StrPath) -> Dataset | None:
    path, entry = Path(source).expanduser(), catalogue.find(str(source))
    if path.exists():
        return next((Dataset(folder) for folder in (path, path / "dataset") if is_dataset(folder)), None)
    if path.name != str(source) or path.name in BUNDLED:
        return None
    names = [str(source), *([entry.name] if entry else [])]
    return next((Dataset(folder) for name in names if is_dataset(folder := home() / "datasets" / name)), None)


@dataclasses.dataclass(frozen=True)
class _Conversion:
    """A log that has been found and recognised, but not yet read."""

    path: Path
    name: str
    format: str
    options: ReadOptions
    origin: Json

    @classmethod
    def of(cls, source: str, format: str, options: ReadOptions) -> "_Conversion":
        path, name = locate_file(source, format)
        if path == DEMO:
            options = dataclasses.replace(options, env=options.env or DEMO_ENVIRONMENT)
        if is_dataset(path):
            raise CoilError("is converted already; pass it to `coil-tf train` as it is", path)
        with reading(path):
            format = readers.recognise(path) if format == "auto" else format
            origin = _origin(path, format, options)
        is_file = path == Path(source).expanduser()  # and not a name, which stands for itself
        return cls(path, name, format, options, origin | {"path": os.path.abspath(path) if is_file else source})

    def opened(self, folder: Path) -> Dataset:
        dataset = Dataset(folder)
        dataset.source["path"] = self.origin["path"]  # the cache may hold it from a copy in another place
        return dataset


def _converted(source: str, format: str, out: Path | None, overwrite: bool, options: ReadOptions) -> Dataset:
    job = _Conversion.of(source, format, options)
    name, origin = job.name, job.origin

    def write_if_needed(target: Path, stored_name: str) -> None:
        if overwrite or not _holds(target, origin):
            check_replaceable(target, overwrite)
            with readers.opened(job.path, job.format, job.options) as log, staged_folder(target, overwrite) as folder:
                write_store(prepared(log, job.options), folder, stored_name, origin)

    if out:
        write_if_needed(out, name)
        return Dataset(out)
    target = _place_in_home(name, origin, overwrite)
    if overwrite or not _holds(target, origin):  # reading takes no turn, so a read-only home still serves
        with in_turn(target.with_name(name)):
            target = _place_in_home(name, origin, overwrite)  # another process may have taken the name meanwhile
            write_if_needed(target, target.name)
    if target.name != name:
        logger.info("The name %s is taken by other data or options, so this one is %s.", name, target.name)
    return job.opened(target)


def _place_in_home(name: str, origin: Json, overwrite: bool) -> Path:
    place = home() / "datasets" / name
    taken = not overwrite and place.exists() and not _holds(place, origin)
    return place.with_name(f"{name}-{origin['fingerprint'][:8]}") if taken else place


def locate_file(source: str, format: str) -> tuple[Path, str]:
    """The source's place on disk, and a name for its dataset."""
    readers.check_format(format)
    path = Path(source).expanduser()
    if source and path.exists():
        stem = re.sub(r"(\.[a-zA-Z]\w{0,6}){1,2}$", "", path.resolve().name)
        return path, catalogue.name_of_file(path.name) or re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:80] or "dataset"
    if source in BUNDLED:
        return BUNDLED[source], source
    if format in ("auto", "d4rl") and (entry := catalogue.find(source)):
        from coil_tf.logs.download import fetch

        return fetch(entry), entry.name
    if format in ("auto", "minari") and (folder := readers.formats()["minari"].local_folder(source)):
        return folder, source.replace("/", "-")
    known = [*catalogue.entries(), *BUNDLED, *(folder.name for folder in (home() / "datasets").glob("[!.]*"))]
    near = difflib.get_close_matches(source, known, n=1)
    cure = f"did you mean {near[0]}?" if near else "give a log's path or a D4RL name such as hopper-medium"
    raise CoilError(f"there is no such file, folder or dataset; {cure}", source or "''")


def _origin(path: Path, format: str, options: ReadOptions) -> Json:
    given = options.given()
    checksum = _checksum(path)
    scores = _checksum(Path(options.scores_file)) if options.scores_file else None
    # The file's name is part of the input: D4RL's names tell the task.
    inputs: tuple[object, ...] = (checksum, path.name, scores, format, given, FINGERPRINT_SALT)
    if revision := readers.revision(path, format, options):
        inputs += (revision,)
    if options.fitted:
        inputs += (options.fitted.to_json(),)
    if (pictures := readers.linked_pictures(path, format, options)) is not None:
        inputs += ([_checksum(file) for file in pictures],)
    fingerprint = hashlib.sha256(repr(inputs).encode()).hexdigest()
    return {"format": format, "file": path.name, "sha256": checksum, "options": given, "fingerprint": fingerprint}


def _checksum(path: Path) -> str:
    if not path.is_dir():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    files = [file for file in files_in(path) if file.suffix not in UNREAD_SUFFIXES]
    return hashlib.sha256(
        repr([(file.relative_to(path).as_posix(), _checksum(file)) for file in files]).encode()
    ).hexdigest()


def _holds(target: Path, origin: Json) -> bool:
    try:
        return is_dataset(target) and Dataset(target).source.get("fingerprint") == origin["fingerprint"]
    except CoilError:
        return False
