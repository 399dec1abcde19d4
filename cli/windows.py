"""On Windows no shell expands wildcards, so Click does, and quotes do not stop it."""

from coil_tf.base.options import declared, flag
from coil_tf.logs.options import ReadOptions


def with_patterns_kept(words: list[str]) -> list[str]:
    """`--observation "temp*"` names columns, but would become the files that match. Joined to its flag, none does."""
    flags = {flag(name) for name, option in declared(ReadOptions).items() if option.kind is str} - {"--scores-file"}
    kept: list[str] = []
    for word in words:
        if kept and kept[-1] in flags:
            kept[-1] += f"={word}"
        else:
            kept.append(word)
    return kept
