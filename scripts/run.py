"""Run a command in the checkout's own environment, which is made on first use. `run` and `run.cmd` call this."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LEAST_PYTHON = (3, 11)
WINDOWS = sys.platform == "win32"


def installed(venv: Path, extras: str) -> Path:
    """The folder of the environment's programs. A stamp newer than `setup.py` says that they are there."""
    programs, stamp = venv / ("Scripts" if WINDOWS else "bin"), venv / f"installed{extras}"
    if stamp.exists() and stamp.stat().st_mtime_ns > (ROOT / "setup.py").stat().st_mtime_ns:
        return programs
    suffix = ".exe" if WINDOWS else ""
    print(f"Installing into {venv}; this takes a few minutes, once.", file=sys.stderr)
    if not (programs / f"pip{suffix}").exists():
        if sys.version_info < LEAST_PYTHON:
            sys.exit(f"{sys.executable} is older than Python 3.11; set PYTHON to a newer one")
        subprocess.run([sys.executable, "-m", "venv", str(venv)], check=True)
    subprocess.run([str(programs / f"pip{suffix}"), "install", "--quiet", "--editable", f"{ROOT}{extras}"], check=True)
    stamp.touch()
    return programs


def main(words: list[str]) -> int:
    venv = Path(os.environ.get("COIL_TF_VENV") or ROOT / ".venv").absolute()
    try:
        programs = installed(venv, "[test]" if words[:1] == ["pytest"] else "")
    except subprocess.CalledProcessError as error:  # it has said why
        return error.returncode
    if not words:
        return 0
    os.environ["PATH"] = f"{programs}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
    program = shutil.which(words[0])
    if program is None:
        print(f"There is no command {words[0]} in {programs} or on the PATH.", file=sys.stderr)
        return 127
    if not WINDOWS:
        os.execv(program, words)
    # Windows cannot replace a process. Ctrl-C reaches the command too, which must be left to save its run.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.run([program, *words[1:]]).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
