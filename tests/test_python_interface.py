import re
from pathlib import Path

import pytest

import bbtrain

PAGE = (Path(__file__).parents[1] / "docs" / "reference" / "python.md").read_text()


def test_the_public_names_are_the_documented_ones():
    documented = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)))
    assert sorted(documented) == sorted(bbtrain.__all__)
    assert all(getattr(bbtrain, name).__name__ == name for name in documented)
    with pytest.raises(AttributeError):
        bbtrain.Private  # noqa: B018


def test_the_documented_example_finds_the_length(capsys):
    exec(re.search(r"## From corners to metres.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "length 0.5 m\n"
