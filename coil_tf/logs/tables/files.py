"""Files of tables into a log, whether a row is a step or an episode."""

import itertools
from contextlib import ExitStack, closing
from pathlib import Path

from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_object
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.assemble import log_from_tables
from coil_tf.logs.tables.formats.folder import Opener, read_any
from coil_tf.logs.tables.formats.opening import Amend, tables_of
from coil_tf.schema import names


def read_files(
    files: list[Path], options: ReadOptions, stack: ExitStack, ids_alone: bool = False, amend: Amend | None = None
) -> Log:
    """`ids_alone` is for formats whose episode ids are unique, whatever the flags say. `amend` may add columns."""
    if amend:
        return _read(lambda: tables_of(files, options, amend), options, stack, ids_alone)
    return read_any(files, options, stack, lambda opener: _read(opener, options, stack, ids_alone))


def _read(opener: Opener, options: ReadOptions, stack: ExitStack, ids_alone: bool) -> Log:
    tables = stack.enter_context(closing(opener()))
    first = next(tables)
    if first.objects:
        objects = [item for table in itertools.chain([first], tables) if table.objects for item in table.objects()]
        return log_from_object(objects[0] if len(objects) == 1 and _is_whole_log(objects[0]) else objects, options)
    first.reopen = lambda: stack.enter_context(closing(opener()))
    return log_from_tables(itertools.chain([first], tables), options, stack, ids_alone)


def _is_whole_log(item: dict[str, object]) -> bool:
    """One object with a flag or an id a step may hold many episodes."""
    marks = names.called(item, names.EPISODE + names.TERMINAL + names.DONE + names.TIMEOUT)
    return not names.called(item, names.ACTION) or any(hasattr(item[name], "__len__") for name in marks)
