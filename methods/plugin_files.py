"""Python files that register methods or metrics, and need no installing.

An environment variable lists them, so that every process of a study imports them too.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from methods.errors import InputError

VARIABLE = "FLOSS_BENCH_PLUGINS"


def import_plugin_files() -> None:
    """Import those that the variable lists, each as a module of its own name, and only once."""
    for path in (Path(text).resolve() for text in _listed(VARIABLE)):
        if not (path.is_file() and path.suffix == ".py"):
            raise InputError(f"{path}: is listed as a plugin, but is not a Python file")
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            module = import_module(path.stem)
        except Exception as error:
            raise InputError(
                f"{path}: failed to import: {type(error).__name__}: {error}"
            ) from error
        if Path(getattr(module, "__file__", None) or "").resolve() != path:
            raise InputError(f"{path}: another module is called {path.stem}; rename this file")


@contextmanager
def with_plugin_files(paths: Iterable[Path]) -> Iterator[None]:
    """List these too, for this process and for those that it starts meanwhile."""
    files = [path.resolve() for path in paths]
    added = {VARIABLE: files, "PYTHONPATH": [path.parent for path in files]} if files else {}
    before = {name: os.environ.get(name) for name in added}
    for name, more in added.items():
        os.environ[name] = os.pathsep.join([*_listed(name), *map(str, more)])
    try:
        yield
    finally:
        for name, value in before.items():
            del os.environ[name]
            if value is not None:
                os.environ[name] = value


def _listed(variable: str) -> list[str]:
    return [entry for entry in os.environ.get(variable, "").split(os.pathsep) if entry]
