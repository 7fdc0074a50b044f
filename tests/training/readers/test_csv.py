"""Reading CSV files, without training."""

import math
from pathlib import Path

import pytest
import torch
from table_cells import column_of

from torch_nemo.training import SampleData
from torch_nemo.training.readers.tables import cells, header, reading, rows, table
from torch_nemo.training.readers.tables.features import encode
from torch_nemo.training.schema import Column


def load(content, target="kind", **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    data = SampleData("csv", "t.csv", target=target, **options)
    data.describe()
    return data


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def column(values, name="kind"):
    return text([["x", name], *([str(index), str(value)] for index, value in enumerate(values))])


MESSY = {
    "semicolons and decimal commas": lambda rows: text(rows, ";").replace(".", ","),
    "Excel's Unicode text": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: text(rows).encode("utf-16-be"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "a mark and old Mac line ends": lambda rows: text(rows, end="\r").encode("utf-8-sig"),
    "titles": lambda rows: "sep=,\nPets, by kind\nTarget,kind\n\n" + text(rows),
    "empty rows and columns": lambda rows: text(rows, end=",\n,,,,\n  \n"),
    "spaces": lambda rows: text(rows, " , "),
    "a saved index": lambda rows: text([[str(index or ""), *row] for index, row in enumerate(rows)]),
    "letter case": lambda rows: text(rows).replace("size", "SIZE").replace("cat", "Cat.", 3),
    "thousands": lambda rows: text([rows[0], *([a, f'"{float(b):,}"', *c] for a, b, *c in rows[1:])]),
    "NA": lambda rows: text([[cell or "NA" for cell in row] for row in rows]),
}


@pytest.mark.parametrize("name", MESSY)
def test_a_messy_table_is_read_as_the_clean_one(pets, name):
    clean, messy = load(text(pets)), load(MESSY[name](pets))
    assert messy.schema.class_names == ["cat", "dog"]
    torch.testing.assert_close(messy.splits, clean.splits, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("1.234,5", ",", 1234.5),
        ("1\u00a0234,5 €", ",", 1234.5),
        ("-$1,200", ".", -1200),
        ("−.5E1", ".", -5),
        ("１２%", ".", 0.12),
        ("12,34", ".", None),
        ("0,123", ".", None),
        ("1-2", ".", None),
        ("2,5e1", ",", 25),
        ("1_0", ".", None),
        ("inf", ".", None),
    ],
)
def test_numbers(cell, mark, value):
    assert cells.number(cell, mark) == value
    assert cells.numbers(column_of([cell, "-3"]), mark).tolist() == [
        math.inf if value is None else value,
        -3,
    ]


def test_the_inputs_of_each_kind_of_cell():
    Path("t.csv").write_text("c,other,n\nB,x,1.5\n,x,\nnew,x,-2\n")
    columns = [Column("n", fill=7, flag_missing=True), Column("c", ["a", "b"])]
    with pytest.warns(UserWarning, match="line 4, column 'c': 'new' was not|line 3: every input") as caught:
        inputs = encode(reading.read_table(Path("t.csv"), ["n", "c"], table.Dialect()), columns)
    assert len(caught) == 2
    assert inputs.tolist() == [[1.5, 0, 0, 1], [7, 1, 0, 0], [-2, 0, 0, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,kind\n", "no rows"),
        ("x;type\n1;a\n", "no column 'kind'.*line 1, with x, type"),
        ("x,X,kind\n1,2,a\n", "columns 1 and 2 alike"),
        ("x,kind\n1,a\n1,5,b\n", "line 3 does not fit"),
        ("x,,kind\n1,2,a\n", "line 2 does not fit"),
        ("x,y,kind\n1,2,a\n1,b\n", "line 3 does not fit"),
        ('x,kind\n1,a\n2,"b\n3,a\n', "line 3 has a stray or unclosed quote"),
        ("x,kind\n" + "1,a\n2,b\n" * 3 + "\nabout 3,a\n", "line 9, column 'x': 'about 3'"),
        ("x,kind\n" + "1,a\n2,b\n" * 3 + "1e99,a\n", "line 8, column 'x'"),
        ("x;kind\n" + "1;a\n2,500;b\n" * 3, "line 3, column 'x'.*data.decimal"),
        ("x,kind\n1,кошка\n".encode("cp1251"), "line 2.*data.encoding"),
        ("x,kind\n1,é\n".encode() + b"2,\xe9\n", "line 3.*data.encoding"),
        (b"PK\x03\x04", "workbook"),
        (column(["a"] * 9), "from 2 to"),
        (column(f"{n} kg" for n in range(40)), "bare numbers"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_options_settle_doubts():
    content = ("id;x;zip;kind\n" + "1;2,500;10;кошка\n2;2,500;20;пёс\n" * 5 + "3;1;20;пёс\n" * 3).encode(
        "cp1251"
    )
    for decimal, value in (("point", 2500), ("comma", 2.5)):
        schema = load(content, encoding="cp1251", decimal=decimal, ignore="ID", categorical="zip").schema
        assert schema.columns == [Column("x", fill=value, span=[1, value]), Column("zip", ["10", "20"])]
        assert schema.class_names == ["кошка", "пёс"]


@pytest.mark.parametrize(
    ("owner", "limit"), [(reading, "MAX_BYTES"), (rows, "MAX_ROWS"), (header, "MAX_COLUMNS")]
)
def test_limits(pets, monkeypatch, owner, limit):
    monkeypatch.setattr(owner, limit, 3)
    with pytest.raises(ValueError, match="limit"):
        load(text(pets))


def test_classes_are_told_from_a_quantity():
    assert load(column([10, -1, 2, 2, "2.0"] * 4)).schema.class_names == ["-1", "2", "10"]
    assert load(column([1.5, 2, 3] * 9)).target_scale
    assert load(column([1, 2, 3] * 9), task="regression").target_scale
    with pytest.warns(UserWarning, match="data.task"):
        assert load(column([*range(26)] * 5)).target_scale
    assert load(column([*range(26)] * 5), task="classification").classes == 26


def test_the_test_split_is_a_fifth_of_each_class_and_teaches_nothing():
    content = column("aaab" * 25)
    data = load(content, val_size=0)
    train, test = data.splits["train"], data.splits["test"]
    assert test.labels.bincount().tolist() == [15, 5]
    assert sorted(torch.cat([train.inputs, test.inputs])[:, 0].tolist()) == [*range(100)]
    assert data.schema.columns[0].fill == train.inputs.quantile(0.5)
    torch.manual_seed(5)
    assert torch.equal(load(content).splits["test"].inputs, test.inputs)


def test_what_is_left_out_is_announced(pets):
    with pytest.warns(UserWarning, match="'name' is left out"):
        load(text([[f"n{index}" if index else "name", *row] for index, row in enumerate(pets)]))
    with pytest.warns(UserWarning, match="'year' is left out, since it is empty or constant"):
        load(text([["2020" if index else "year", *row] for index, row in enumerate(pets)]))
    with pytest.warns(UserWarning, match="line 102, column 'kind': the target is missing"):
        assert sum(len(split.labels) for split in load(text(pets) + "1,2,Lima,\n").splits.values()) == 100
