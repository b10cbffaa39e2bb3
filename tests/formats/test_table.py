import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bbtrain.formats import table as table_module
from bbtrain.formats.columns import Columns
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import guard_text, parse_number, unguard_text
from bbtrain.runtime.io.table import Table

CLEAN = "name,t,x\ncafé,0.5,1234.25\nbig car,1.5,\n#3,2.5,-0.125\n"
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture(params=["row by row", "pandas"])
def either_parser(request, monkeypatch):
    if request.param == "pandas":
        monkeypatch.setattr(table_module, "WORTH_PANDAS", 0)
        monkeypatch.setattr(table_module, "_CELLS_AT_ONCE", 4)


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = Columns(path, numbers=("t", "x"), texts=("name",), required=("t",))
    return table.text("name").tolist(), table.numbers("t", "x")


SAVED_AS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "grouped thousands": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Flight 3, by the door\n\n" + CLEAN,
    "capitals and spaces": CLEAN.replace("name,t,x", " Name , T , X "),
    "empty rows": CLEAN.replace("\nbig", "\n,,\n  \n\nbig") + ",,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "short row": CLEAN.replace("1.5,", "1.5"),
    "quotes": '"name","t","x"\n"café","0.5","1,234.25"\n"big car","1.5",""\n"#3","2.5","-0.125"',
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "header repeated": CLEAN.replace("big", "name,t,x\nbig"),
    "comment": CLEAN.replace("big", "# lunch\nbig"),
    "stray zero byte": CLEAN.replace("1234", "12\x0034"),
    "totals": CLEAN + "Total,4.5,1234.125\n",
    "cut short": CLEAN + "van,3.",
    "other columns": "x,note,t,name\n1234.25,a,0.5,café\n,b,1.5,big car\n-0.125,,2.5,#3\n",
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.usefixtures("either_parser")
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    names, numbers = read(tmp_path / "table.csv", SAVED_AS[way])
    assert names == ["café", "big car", "#3"]
    np.testing.assert_array_equal(numbers, [[0.5, 1234.25], [1.5, np.nan], [2.5, -0.125]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("name,x\na,1\n", "no column t"),
        ("t,x,X\n1,2,3\n", "two columns named x"),
        ("t,x\n1,2\n\n2,about 3\n", "line 4: 'about 3' in column x is not a number"),
        ("t,x\n1,2\n#REF!,3\n", "line 3: '#REF!'"),
        ("t,x\n0,5,1,25\n", "line 2: .*decimal commas"),
        ("t\tx\n0.5\t1,234\n", "thousands separator"),
        ("t,x\ns,mm\n1,2\n", "units"),
        ('name,t\n"a,1\nb,2\n', "quote is never closed"),
        ("name,t\n" + "a" * 300 + ",1\n", "over 255 characters"),
        (b"PK\x03\x04rest", "workbook"),
        (bytes(range(256)) * 4, "not a text file"),
        pytest.param("1," * (3 << 20), "line of over", id="endless line"),
    ],
)
@pytest.mark.usefixtures("either_parser")
def test_a_bad_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(tmp_path / "table.csv", content)


@pytest.mark.usefixtures("either_parser")
def test_a_fault_deep_in_a_long_file_is_given_its_line(tmp_path):
    with pytest.raises(InputError, match="line 702:"):
        read(tmp_path / "table.csv", "t,x\n" + "1,2\n" * 700 + "1,?\n" + "1,2\n" * 50)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_pandas_reads_a_long_table_by_itself(tmp_path, monkeypatch, separator):
    monkeypatch.setattr(Table, "_read", None)
    values = 1.7e9 + np.random.default_rng(0).random((8000, 2))
    text = "name,t,x\n" + "".join(f"007,{t!r},{x!r}\n" for t, x in values.tolist()) + "\n"
    names, numbers = read(tmp_path / "table.csv", text.replace(",", separator))
    assert set(names) == {"007"}
    np.testing.assert_allclose(numbers, values, rtol=1e-15)


@pytest.mark.usefixtures("either_parser")
def test_a_windows_character_may_come_late(tmp_path):
    text = "name,t\n" + "car,1\n" * 12000 + "café,2\n"
    assert read(tmp_path / "table.csv", text.encode("cp1252"))[0][-1] == "café"


def test_a_bundle_reads_utf8_and_names_the_command_that_converts_the_rest(tmp_path):
    path = tmp_path / "table.csv"
    for encoding in ("UTF-16", "WINDOWS-1252"):
        path.write_bytes(CLEAN.encode(encoding))
        with pytest.raises(InputError, match=f"table.csv is not UTF-8.*iconv -f {encoding} -t UTF-8"):
            Table(path)
    path.write_bytes(CLEAN.encode("utf-8-sig"))
    assert Table(path).head[0].cells == ["name", "t", "x"]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_number_reads_back_with_either_decimal_mark(value, mark):
    assert parse_number(repr(value).replace(".", mark), mark) == value


@given(st.text("='+-@a\t", max_size=4))
def test_guarded_text_is_no_formula_and_comes_back(text):
    assert not guard_text(text).startswith(("=", "+", "-", "@", "\t"))
    assert unguard_text(guard_text(text)) == text
