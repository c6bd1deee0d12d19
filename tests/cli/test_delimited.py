"""Tables as people save them give the clean table's numbers, or an error that names the cause."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from torchdp.cli import delimited
from torchdp.cli.readers import read_source
from torchdp.cli.source import Request

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(size=12), RNG.uniform(1000, 9000, 12)]).round(2)
IDS = [f"Zoë {i}" for i in range(12)]
HEADER = "name,width,height\n"
BODY = "".join(f"{name},{a},{b}\n" for name, (a, b) in zip(IDS, X))
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = "".join(f"{a},{b}\n" for a, b in X)


@pytest.fixture
def read(tmp_path):
    def read(text, **flags):
        path = tmp_path / "table.CSV"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_source(path, Request(**flags))

    return read


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": re.sub(r"(\d)(\d{3},)", r"\1.\2", GERMAN),
    "thousands spaces": re.sub(r"(\d)(\d{3},)", "\\1\u00a0\\2", GERMAN),
    "thousands commas": re.sub(r"(\d)(\d{3}\.\d+)", r'"\1,\2"', CLEAN),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey;;\n;;\n" + GERMAN,
    "export details": "Exported,2024-05-01\nRows,12\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n \n,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "no header": BODY,
    "title and no header": "Survey\n\n" + BODY,
    "row names from R": "width\theight\n" + BODY.replace(",", "\t"),
    "index column": pd.DataFrame({"name": IDS, "a": X[:, 0], "b": X[:, 1]}).to_csv(),
    "numbers for names": pd.DataFrame(X, index=IDS).to_csv(),
    "years for names": "id,2019,2020\n" + BODY,
    "a list in each cell": pd.DataFrame({"name": IDS, "v": X.tolist()}).to_csv(index=False),
    "comments": "# Exported today\n# by us, at noon, once, here\n" + BODY,
    "an array in each cell": pd.DataFrame({"name": IDS, "v": list(X)}).to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_clean_table(read, form):
    source = read(SAME[form])
    np.testing.assert_array_equal(source.x, X)
    assert source.ids == IDS


REFUSED = {
    "The file is empty": "",
    "no rows of numbers": HEADER,
    "Line 14, column 'width', is empty": CLEAN + "Al,,1\n",
    "Line 2, column 'height', holds 'n/a'": HEADER + "Al,1,n/a\n" + BODY,
    "Line 14, column 'width', holds 'about 3'": CLEAN + "Al,about 3,1\n",
    "Line 14, column 'width', holds 'width'": CLEAN + CLEAN,
    "holds '5%'": "a,b\n5%,1.5\n6%,2.5\n",
    "holds '1.5', but the decimal mark is ','": GERMAN + "Al;1.5;2,5\n",
    "Line 14 ('Al') has 2 cell(s)": CLEAN + "Al,1\n",
    "Line 14 ('Al') has 4 cell(s)": CLEAN + "Al,1,2,3\n",
    "Line 14 has a stray or unclosed quote": CLEAN + '"Al,1,2\n' + BODY,
    "Line 14 looks like a row of totals": CLEAN + "Total,1,2\n",
    "Line 13 looks like a row of totals": BARE + "{:.2f},{:.2f}\n".format(*X.sum(0)),
    "Lines 1 and 2 both look like a header": HEADER + "-,cm,kg\n" + BODY,
    "Line 1 (0, 1) may be a header or data": "0,1\n" + BARE,
    "Line 1 (about 3, 1) may be a header or data": "about 3,1\n" + BARE,
    "Line 1 has 2 name(s), but the rows below have 4": "a,b\n" + BARE.replace(".", ","),
    "Line 1 has 1 name(s), but the rows below have 2": "a\n1,5\n2,25\n",
    "'1.234' may set off decimals or thousands": "a;b\n1.234;5\n987;6\n",
    "2 columns are called 'a'": "a,a\n" + BARE,
    "Line 3, column 'v', has 1 values, not 2": 'v\n"[1, 2]"\n[3]\n"[4, 5]"\n',
    "Line 3, column 'v', has 0 values, not 2": 'id,v\na,"[1, 2]"\nb,\n' + 'c,"[4, 5]"\n' * 3,
    "encoding is not known": CLEAN.encode() + b"\x81,1,2\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_names_the_cause(read, cause):
    with pytest.raises(ValueError, match=f"table.CSV: .*{re.escape(cause)}"):
        read(REFUSED[cause])


@pytest.mark.parametrize(
    ("text", "flags", "x"),
    [
        ("a;b\n1.234;5\n987;6\n", {"decimal": ","}, [[1234, 5], [987, 6]]),
        ("a;b\n1.234;5\n987;6\n", {"decimal": "."}, [[1.234, 5], [987, 6]]),
        ("a\n1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("a\n1,5\n2,25\n", {"header": False}, [[1, 5], [2, 25]]),
        ("0,1\n1.5,2.5\n", {"header": True}, [[1.5, 2.5]]),
        ("0,1\n1.5,2.5\n", {"header": False}, [[0, 1], [1.5, 2.5]]),
        ("0,1,2\n1.5,2.5,3\n", {}, [[1.5, 2.5, 3]]),
        ("Na,K\n1.5,2.5\n", {}, [[1.5, 2.5]]),
        ("1.5e+00 2.5e+00\n3.0e+00  4.0e+00\n", {}, [[1.5, 2.5], [3, 4]]),
        ("1.5\n", {}, [[1.5]]),
        ("price in euros\n1.234\n2.5\n", {}, [[1.234], [2.5]]),
        ('a;"1,5"\nb;"2,5"\n', {"decimal": ","}, [[1.5], [2.5]]),
        (
            "a;0.1,0.2,0.3,0.4\nb;0.5,0.6,0.7,0.8\n",
            {},
            [[0.1, 0.2, 0.3, 0.4], [0.5, 0.6, 0.7, 0.8]],
        ),
        ("a|b 1.5 2\nc|d 2.5 3\n", {"separator": " "}, [[1.5, 2], [2.5, 3]]),
        ("a:b\n1.5:2\n", {"separator": ":"}, [[1.5, 2]]),
    ],
)
def test_flags_settle_doubts_and_small_tables_are_read(read, text, flags, x):
    assert read(text, **flags).x.tolist() == x


@pytest.mark.parametrize("separator", " ,\t")
@pytest.mark.parametrize("header", ["a b", "a,b", "Made today\na b"])
@pytest.mark.parametrize("flag", [None, True])
def test_a_header_from_savetxt(read, separator, header, flag):
    text = io.StringIO()
    np.savetxt(text, X, delimiter=separator, header=header)
    np.testing.assert_array_equal(read(text.getvalue(), header=flag).x, X)
    np.testing.assert_array_equal(read(text.getvalue(), header=flag, features="b,a").x, X[:, ::-1])


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("printed", [np.array2string, lambda row: str(row.tolist())])
def test_text_and_long_vectors_do_not_pass_for_the_separator(read, separator, header, printed):
    x = np.tile(X[:, :1], 200)
    texts = [f'It\'s {i}, he said; or "{i} | {i}", in a few more words' for i in range(12)]
    frame = pd.DataFrame({"text": texts, "v": list(map(printed, x))})
    source = read(frame.to_csv(sep=separator, header=header, index=False))
    assert (source.ids, source.x.tolist()) == (texts, x.tolist())


def test_a_hash_may_name_a_counter(read):
    assert read("# a b\n1 0.5 1.5\n2 2.5 3.5\n").layout.features == ("a", "b")


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a,b\n1,2.5\n,\n3,4\n,\n", [0, 2]),
        ("Title,\n,\na,b\n,\n1,2.5\n\n  \n3,4\n", [1, 2]),
        ("Title,\n,\n1,2.5\n3,4\n", [0, 1]),
        (",\n1,2.5\n3,4\n", [1, 2]),
        ("a\tb\n1\t2.5\n\t\n3\t4\n", [0, 2]),
        ('v\n"[1, 2.5]"\n""\n"[3, 4]"\n', [0, 2]),
    ],
)
def test_empty_rows_count_and_blank_lines_do_not(read, text, rows):
    source = read(text)
    assert (source.rows, source.x.tolist()) == (rows, [[1, 2.5], [3, 4]])


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(("opens", "closes"), [(0, 1), (2, 11), (70, 90), (3, None)])
def test_a_quote_swallows_no_rows(read, last, opens, closes):
    texts = [f"text {i}" + '"' * (i == closes) for i in range(96)]
    texts[opens] = '"' + texts[opens]
    x = np.tile(X, (8, 1))
    rows = [[*map(str, row), t] if last else [t, *map(str, row)] for t, row in zip(texts, x)]
    source = read("".join("\t".join(row) + "\n" for row in rows))
    assert (source.ids, source.x.tolist()) == (texts, x.tolist())
    with pytest.raises(ValueError, match=r"stray or unclosed quote|no rows of numbers"):
        read("".join(",".join(row) + "\n" for row in rows))


@pytest.mark.parametrize("separator", "\t,")
def test_a_quoted_text_may_span_lines(read, separator):
    texts = [f"Dear {i}\n2020{separator}it{separator}was" for i in range(12)]
    source = read(pd.DataFrame(X, columns=["a", "b"]).assign(t=texts).to_csv(sep=separator))
    assert (source.ids, source.x.tolist()) == (texts, X.tolist())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["señor", "ÃÂß€µ", "ééé ¿¿ ½°", "a\x1b[0mñ"])
def test_text_is_decoded_as_written(read, encoding, name):
    assert read(f"name,a\n{name},1.5\n".encode(encoding)).ids == [name]


def test_reports_what_it_skips(read, capsys):
    read(b"Survey\n\n" + BODY.encode("cp1252"))
    said = capsys.readouterr().err
    assert all(word in said for word in ("'Survey'", "no header", "Windows-1252"))


def test_long_tables_keep_every_row_and_line_number(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BATCH_CELLS", 20)
    long = HEADER + '"two\nlines",1,2\n\n' + BODY * 20
    np.testing.assert_array_equal(read(long).x[1:], np.tile(X, (20, 1)))
    with pytest.raises(ValueError, match="Line 245, column 'height'"):
        read(long + "Al,1,?\n")
