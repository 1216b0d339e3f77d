"""Save the records of a suite as JSON, and read them back."""

import json
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from .trial import Record

DIRECTORY = Path(__file__).parent / "results"


def save(name, records, command):
    DIRECTORY.mkdir(exist_ok=True)
    versions = ", ".join(f"{package} {version(package.lower())}" for package in ["NumPy", "SciPy"])
    thread_limits = [f"{key}={value} " for key, value in os.environ.items() if "NUM_THREADS" in key]
    content = {
        "command": "".join(thread_limits) + command,
        "machine": f"{os.cpu_count()} {platform.machine()} cores, "
        f"Python {platform.python_version()}, {versions}",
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
