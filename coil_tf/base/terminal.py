"""Progress on standard error: a live line in a terminal or notebook, an occasional plain one in a log file."""

import importlib.util
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SECONDS_BETWEEN_LINES = 60.0


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yields `show(text, share done)`. Silent unless the `coil_tf` logger shows INFO, as the command line's does."""
    if not logging.getLogger("coil_tf").isEnabledFor(logging.INFO):
        yield lambda text, share: None
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    # In a notebook Rich draws a live line with ipywidgets, and without them only warns.
    live = bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    columns = bars.BarColumn(12), bars.TextColumn("{task.description}", markup=False)
    started, printed = time.monotonic(), -SECONDS_BETWEEN_LINES
    with bars.Progress(*columns, console=console, transient=True, disable=not live, refresh_per_second=2) as display:
        task = display.add_task("", total=1)

        def show(text: str, share: float) -> None:
            nonlocal printed
            elapsed = time.monotonic() - started
            if share > 0.02:
                minutes, seconds = divmod(round(elapsed * max(0, 1 - share) / share), 60)
                text += f"  {minutes}:{seconds:02d} left"
            display.update(task, description=text, completed=share)
            if not live and elapsed - printed >= SECONDS_BETWEEN_LINES:
                console.print(text, markup=False, highlight=False, soft_wrap=True)
                printed = elapsed

        yield show


@contextmanager
def transfer_progress(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    whole = f" of {total / 1e6:.1f}" if total else ""
    with progress() as show:
        yield lambda done: show(f"Downloading {name}: {done / 1e6:.1f}{whole} MB", done / total if total else 0)
