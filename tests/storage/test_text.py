import pytest

from benchmarks.storage.text import read_table, read_text
from methods.errors import InputError

CLEAN = "mixture,polqa\nmix é,3.5\n007,NA\n"


def table_of(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_table(tmp_path / "t.csv", ["mixture", "polqa"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_ends_read_alike(tmp_path, encoding, newline):
    (tmp_path / "t").write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "t") == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'Scores, "May\n\n' + CLEAN,
        ' Mixture , POLQA ,\n\n"mix é", 3.5 ,\n,,\n# checked\n007,NA',
        "mixture,polqa\nmix é,3.5\nmixture,polqa\n007,NA\n",
    ],
)
def test_tables_as_people_save_them_read_alike(tmp_path, text):
    expected = {"mixture": ["mix é", "007"], "polqa": ["3.5", "NA"]}
    assert table_of(tmp_path, text).to_dict("list") == expected


def test_rows_are_indexed_by_their_line(tmp_path):
    assert list(table_of(tmp_path, "title\nmixture,polqa\n\na,1\nb\n").index) == [4, 5]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        (CLEAN.encode("cp1252"), "line 2 is not Unicode"),
        (b"PK\x03\x04...", "spreadsheet"),
        ("mixture,mos\na,1\n", "no column 'polqa'"),
        ("mixture,polqa,POLQA\n", "'polqa' twice"),
        ("mixture,polqa\na,3,5\n", "line 2 has 3 fields"),
        ('mixture,polqa\n"a,3\nb,4\n', "line 2 opens a quote"),
    ],
)
def test_an_ambiguous_table_names_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=rf"t\.csv: .*{cause}"):
        table_of(tmp_path, data)
