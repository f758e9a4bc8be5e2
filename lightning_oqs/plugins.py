"""Finds a network or a step solver by the name that a config gives it."""

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from lightning_oqs.errors import InputError
from lightning_oqs.schema import suggest

T = TypeVar("T")


def find_class(
    key: str, name: str, base: type[T], built_in: Mapping[str, type[T]], *, may_import: bool
) -> type[T]:
    """One of `built_in`, or the subclass of `base` that is named as `module.Class`.

    Importing runs code. So only a name that the user wrote `may_import`, and one that comes from a
    checkpoint must belong to a module that the program has imported already.
    """
    if name in built_in:
        return built_in[name]
    module_name, _, class_name = name.rpartition(".")
    if not module_name:
        raise InputError(
            f"{key}: `{name}` is unknown; {suggest(name, built_in)} "
            "(a class of your own is named as module.Class)"
        )
    if may_import:
        _import(key, module_name)
    if module_name not in sys.modules:
        raise InputError(
            f"{key}: the checkpoint needs `{name}`, and a checkpoint never imports anything; "
            f"if you trust it, `import {module_name}` first or name the class in the config"
        )
    # Unlike `getattr`, this cannot set off a module's lazy imports.
    found = vars(sys.modules[module_name]).get(class_name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{key}: `{name}` is no subclass of lightning_oqs.extend.{base.__name__}; name one"
        )
    return found


def _import(key: str, module_name: str) -> None:
    """Look in the current folder too, as `python -m` does and an installed command does not."""
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        importlib.invalidate_caches()
        importlib.import_module(module_name)
    except ImportError as error:
        raise InputError(
            f"{key}: cannot import `{module_name}` ({error}); put its file in the current folder, "
            "or install it"
        ) from None
    finally:
        del sys.path[-1 - sys.path[::-1].index(here)]
