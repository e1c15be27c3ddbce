"""A module's name says what it holds, wherever it is imported."""

from collections import Counter
from pathlib import Path

import streamid


def test_no_two_modules_share_a_base_name():
    names = Counter(path.stem for path in Path(streamid.__file__).parent.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__"]
