"""Old homes of the classes that users have pickled. A pickle names a class by module."""

import importlib
import sys

_MOVED = {
    "simulation._soundness": "diagnostics._stability",
    "simulation._study": "studies._study",
    "simulation._multilevel": "estimation",
    "simulation._multilevel._result": "estimation._result",
}


def register_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(
            f"{__package__}.{new}"
        )
