"""Save the records of a suite as JSON, and read them back."""

import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from .trial import Record

DIRECTORY = Path(__file__).parent / "results"


def machine():
    versions = ", ".join(f"{package} {version(package.lower())}" for package in ["NumPy", "SciPy"])
    python = f"Python {platform.python_version()}"
    return f"{os.cpu_count()} {platform.machine()} cores, {python}, {versions}"


def command(line):
    """Return a command line with the limits on threads that it ran under."""
    limits = [f"{key}={value} " for key, value in os.environ.items() if "NUM_THREADS" in key]
    return "".join(limits) + line


def save(name, records, line):
    DIRECTORY.mkdir(exist_ok=True)
    content = {
        "command": command(line),
        "machine": machine(),
        "records": [asdict(record) for record in records],
    }
    path = DIRECTORY / f"{name}.json"
    path.write_text(json.dumps(content, indent=1, default=lambda scalar: scalar.item()))
    return path


def load(name):
    """The saved command, machine and records, or None if nothing is saved under this name."""
    path = DIRECTORY / f"{name}.json"
    if not path.exists():
        return None
    content = json.loads(path.read_text())
    return content | {"records": [Record(**record) for record in content["records"]]}
