"""`functools.cached_property` without the lock that it has before Python 3.12.

That lock is shared by all instances of a class. While one grid's fit computed a property, every other thread
that needed the same property of its own grid would wait. Without it, two threads may at worst both compute
one value.

>>> class Circle:
...     @cached_property
...     def area(self):
...         print("computed")
...         return 3.14
>>> circle = Circle()
>>> circle.area + circle.area
computed
6.28
"""

from __future__ import annotations

import functools
import sys
from typing import TYPE_CHECKING

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
