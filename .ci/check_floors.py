"""Fail unless each requirement is installed at its floor. uv passes over a floor that conflicts or has no wheel."""

import sys
from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version

problems = set()
for requirement in map(Requirement, requires("coil-tf")):
    if requirement.marker and not requirement.marker.evaluate({"extra": "test"}):
        continue
    installed = Version(version(requirement.name))
    floors = [Version(bound.version).release for bound in requirement.specifier if bound.operator == ">="]
    if not any(installed.release[: len(floor)] == floor for floor in floors):
        problems.add(f"setup.py has {requirement}, but the oldest that installs is {installed}; make that its floor.")
sys.exit("\n".join(sorted(problems)) or None)
