"""Sizes past which a file is refused at once. All are far above real use."""

from coil_tf.base.errors import CoilError

ROW_WIDTH = 100_000
NESTING = 32
CELL_BYTES = 4 * 2**20
LINE_BYTES = 2**30  # JSON Lines may hold a batch of episodes in a line
UNPACKED_BYTES = 2**30
UNPACKED_RATIO = 200
DISCRETE_ACTIONS = 10_000
CATEGORIES = 1_000  # different words in one input
SERIES = 10_000  # machines or sites that are told apart without --episode
CAMERAS = 16
PICTURE_PIXELS = 4096 * 4096
PICTURE_FILE_BYTES = 2**28


def check_width(width: int) -> None:
    if width > ROW_WIDTH:
        raise CoilError(f"a row has {width:,} values, past the limit of {ROW_WIDTH:,}; keep fewer columns")


def check_cameras(count: int) -> None:
    if count > CAMERAS:
        raise CoilError(f"has {count} cameras, past the limit of {CAMERAS}; pick some with --observation")


def check_picture(name: str, height: int, width: int) -> None:
    if height * width > PICTURE_PIXELS:
        raise CoilError(f"{name} is {width}x{height}, past the limit of {PICTURE_PIXELS:,} pixels; scale it down")


def check_nesting(depth: int) -> None:
    if depth > NESTING:
        raise CoilError(f"values are nested more than {NESTING} deep; flatten them")


def check_unpacked(unpacked: int, packed: int) -> None:
    if unpacked > max(UNPACKED_BYTES, UNPACKED_RATIO * packed):
        raise CoilError(
            f"unpacks to more than {UNPACKED_BYTES / 2**30:g} GiB and {UNPACKED_RATIO} times its size, "
            "which is the limit; if it is real data, save it uncompressed"
        )
