"""Commands that we print, quoted for the shell that they will be pasted into."""

import re
import shlex
import sys


def on_windows() -> bool:
    return sys.platform == "win32"


def command_line(*words: object) -> str:
    if not on_windows():
        return shlex.join(map(str, words))
    parts = " ".join(_in_double_quotes(str(word)) for word in words).split('"')
    # To cmd.exe an escaped quote ends the quoting too, so what follows one must be kept from it with a caret.
    parts[::2] = [re.sub(r"[&|<>^]", r"^\g<0>", part) for part in parts[::2]]
    return '"'.join(parts)


def _in_double_quotes(word: str) -> str:
    """cmd.exe passes single quotes on to the program. Backslashes are special only before a double quote."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: found[1] * 2 + ('\\"' if found[2] else ""), word)
    return f'"{escaped}"'
