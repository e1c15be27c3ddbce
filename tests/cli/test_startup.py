"""What the commands leave out of their start."""

import subprocess
import sys


def test_the_unused_parts_of_numpy_load_only_when_they_are_used():
    script = """
import sys
from streamid._cli.startup import defer_unused_imports
defer_unused_imports()
import scipy.linalg
print("numpy.polynomial.legendre" in sys.modules, "numpy.f2py.f2py2e" in sys.modules)
from numpy.polynomial import Polynomial
print(Polynomial([1, 2])(3))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        "False",
        "False",
        "7.0",
    ]
