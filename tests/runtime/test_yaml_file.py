import numpy as np
import pytest

from bbtrain.formats.text_file import read_yaml, write_yaml
from bbtrain.runtime.errors import InputError

ALIAS_BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


def test_values_mean_what_people_mean(tmp_path):
    (tmp_path / "a.yaml").write_text("%YAML:1.0\nsmall: 1e-5\nsequence: 0010\nday: 2026-01-05\n")
    assert read_yaml(tmp_path / "a.yaml") == {"small": 1e-5, "sequence": "0010", "day": "2026-01-05"}


def test_names_that_look_like_other_things_come_back_as_names(tmp_path):
    names = ["0001", "0009", "1e3", "no", "null", "a: b", "無人機"]
    write_yaml(tmp_path / "a.yaml", {"names": names, "numbers": np.array([1e-7, 2]), "count": np.int64(3)})
    assert read_yaml(tmp_path / "a.yaml") == {"names": names, "numbers": [1e-7, 2], "count": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: !!python/object/apply:math.sqrt [4]", "line 1"),
        (ALIAS_BOMB, "over the limit"),
        ("a: &a [*a]", "over the limit"),
        ("a: " + "[" * 100 + "]" * 100, "over the limit"),
        ("a: 1\nb: 2\na: 3", "line 3: a is given twice"),
        ("a:\n\tb: 1", "not tabs"),
        ("just words", "holds no"),
    ],
    ids=["code", "aliases", "cycle", "nesting", "repeated key", "tab", "no mapping"],
)
def test_bad_yaml_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(tmp_path / "a.yaml")
