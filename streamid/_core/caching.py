"""`functools.cached_property` for work that shares the interpreter with other threads.

It lacks the lock that it has before Python 3.12. That lock is shared by all instances of a class, so while
one grid's fit computed a property, every other thread that needed the same property of its own grid would
wait. Without it, two threads may at worst both compute one value.

Every fit is a chain of such properties, so each one that is computed is also a place to give way.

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
from typing import TYPE_CHECKING

from streamid._core.giving_way import give_way

__all__ = ["cached_property"]

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            give_way()
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
