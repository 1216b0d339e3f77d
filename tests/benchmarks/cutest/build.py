"""Fill the cache, leaving out any problem that takes minutes or gigabytes to compile."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from ..isolation import Worker, WorkerError
from . import export, store

_IMPORT_SECONDS = 900
_PROBLEM_SECONDS = 120
_CATALOG = store.DIRECTORY / "catalog.json"


def available_names(set_name):
    """The names in a set that can be loaded. Builds what is missing, and reports what cannot be."""
    if not _CATALOG.exists() or _unbuilt(set_name):
        _build(set_name)
    names = _listed(set_name)
    errors = {name: _outcome_file(name).read_text() for name in names}
    for name in filter(errors.get, names):
        print(f"{name} is left out: {errors[name].splitlines()[-1]}", file=sys.stderr)
    return [name for name in names if not errors[name]]


def _build(set_name):
    print(f"Exporting the {set_name} set to {store.DIRECTORY}, once.", file=sys.stderr)
    store.DIRECTORY.mkdir(parents=True, exist_ok=True)
    with Worker() as exporter, Worker() as compiler, ThreadPoolExecutor(1) as compile_queue:
        if not _CATALOG.exists():
            sets = exporter.call(export.select_sets, timeout=_IMPORT_SECONDS)
            _CATALOG.write_text(json.dumps(sets))
        for name in _unbuilt(set_name):
            # The import has its own allowance, because a replaced worker must repeat it.
            exporter.call(export.preload, timeout=_IMPORT_SECONDS)
            if error := _attempt(exporter, export.export_problem, name):
                _outcome_file(name).write_text(error)
            else:
                compile_queue.submit(_compile_in, compiler, name)


def _compile_in(worker, name):
    _outcome_file(name).write_text(_attempt(worker, _compile, name))


def _compile(name):
    store.read_functions(name)


def _attempt(worker, function, name):
    try:
        worker.call(function, name, timeout=_PROBLEM_SECONDS)
    except WorkerError as error:
        return str(error)
    return ""


def _listed(set_name):
    return json.loads(_CATALOG.read_text())[set_name]


def _unbuilt(set_name):
    return [name for name in _listed(set_name) if not _outcome_file(name).exists()]


def _outcome_file(name):
    """Empty when the problem is ready; otherwise it holds the reason."""
    return store.DIRECTORY / f"{name}.outcome"
