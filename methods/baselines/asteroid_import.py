"""The one place that imports asteroid."""

import sys
from importlib import import_module
from types import ModuleType


def import_asteroid(submodule: str) -> ModuleType:
    """Import `asteroid.<submodule>` without torchaudio.

    Asteroid reaches torchaudio through its optional STOI loss, and torchaudio fails to load
    beside any build of torch but its own. Hiding `torch_stoi` makes asteroid do without.
    """
    if "torch_stoi" in sys.modules:
        return import_module(f"asteroid.{submodule}")
    sys.modules["torch_stoi"] = None  # type: ignore[assignment]
    try:
        return import_module(f"asteroid.{submodule}")
    finally:
        del sys.modules["torch_stoi"]
