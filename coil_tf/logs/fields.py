"""The named parts of a log's rows."""

from dataclasses import dataclass

Label = int | str


@dataclass(frozen=True)
class Field:
    """A named run of observation columns: a table's column, or a key of a Dict space."""

    name: str
    size: int


def column_names(fields: tuple[Field, ...]) -> list[str]:
    return [f.name if f.size == 1 else f"{f.name}[{i}]" for f in fields for i in range(f.size)]
