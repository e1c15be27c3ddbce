"""A quicker start for the commands that import the engine."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import LazyLoader, find_spec, module_from_spec

import numpy as np

_UNUSED_PARTS_OF_NUMPY = "f2py", "polynomial", "testing"


def defer_unused_imports() -> None:
    """SciPy asks for every name in NumPy, which would import these. Now they load only if they are used."""
    for name in _UNUSED_PARTS_OF_NUMPY:
        if f"numpy.{name}" not in sys.modules and (spec := find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            module = sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For what stays until the process ends, such as modules, so the cycle collector need not search it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
