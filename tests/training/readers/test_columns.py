"""Dates, IDs, codes, and the rows and quotes that people put around their data."""

import csv
import datetime
import io
import random
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from table_cells import column_of

from torch_nemo.training import SampleData
from torch_nemo.training.readers.tables import cells, tokenizer
from torch_nemo.training.readers.tables.dates import read_times
from torch_nemo.training.readers.tables.features import encode, learn_column
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Dialect

ROWS = [[f"{index * 7 % 11}.5", "ab"[index % 2]] for index in range(40)]


def write(rows, separator=",", encoding="utf-8"):
    Path("t.csv").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding=encoding)
    return Path("t.csv")


def load(rows, target="kind", separator=",", **options):
    data = SampleData("csv", str(write(rows, separator)), target=target, **options)
    data.describe()
    return data


def one_column(values, name="when", **dialect):
    return read_table(write([[name, "x"], *([v, "a"] for v in values)], "\t"), [name], Dialect(**dialect))


MOMENTS = [
    datetime.datetime(2023, 11, 5, 13, 30) + datetime.timedelta(days=9 * k, hours=k) for k in range(50)
]
SINCE_1970 = [(moment - datetime.datetime(1970, 1, 1)).total_seconds() for moment in MOMENTS]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y, %H:%M",
     "%a, %d %b %Y %H:%M:%S +0000", "%B %d, %Y %H:%M", "%d-%b-%y %H:%M", "serial", "seconds", "milliseconds"],
)  # fmt: skip
def test_every_spelling_of_a_date_is_the_same_time(form):
    numbers = {"serial": 25569 + np.array(SINCE_1970) / 86400, "seconds": SINCE_1970}
    values = (numbers | {"milliseconds": 1000 * np.array(SINCE_1970)}).get(
        form, [m.strftime(form) for m in MOMENTS]
    )
    table = one_column([*values, ""])
    np.testing.assert_allclose(read_times(table, "when").seconds, [*SINCE_1970, np.nan], rtol=0, atol=0.01)
    column = learn_column(table, "when", np.arange(51))
    assert column.cycles == ["year", "month", "week", "day"]
    weekdays = encode(table, [column], is_new=False)[:50, 8:15].argmax(1)
    assert weekdays.tolist() == [moment.weekday() for moment in MOMENTS]


def test_a_doubtful_or_impossible_date_is_named():
    with pytest.warns(UserWarning, match="data.date_order"):
        read_times(one_column(["01/02/2024", "03/04/2024"]), "when")
    times = read_times(one_column(["01/02/1970", "02/02/1970"], date_order="day_first"), "when")
    assert (times.seconds / 86400).tolist() == [31, 32]
    assert read_times(one_column(["1970-01-01 01:00-01:30"] * 2), "when").seconds[0] == 9000
    with pytest.raises(ValueError, match="line 3, column 'when': '2023-02-30' is not a date"):
        read_times(one_column(["2023-02-01", "2023-02-30"]), "when")


def test_a_column_that_counts_rows_is_left_out_or_named():
    with pytest.warns(UserWarning, match="'PassengerId' is left out.*--data.id"):
        data = load([["PassengerId", "x", "kind"], *([index, *row] for index, row in enumerate(ROWS))])
    assert [column.name for column in data.schema.columns] == ["x"]
    rows = [["t", "x", "kind"], *([index, *row] for index, row in enumerate(ROWS))]
    with pytest.warns(UserWarning, match="'t' counts the rows"):
        assert len(load(rows).schema.columns) == 2
    assert len(load(rows, id="t").schema.columns) == 1


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_a_table_with_no_header(separator, mark):
    rows = [[2 + index % 5, x.replace(".", mark), kind] for index, (x, kind) in enumerate(ROWS)]
    for target in ("2", "3", "kind"):
        with pytest.raises(ValueError, match=r"seems to be no header.*--data.header false"):
            load(rows, target, separator)
    bare, named = load(rows, 3, separator, header=False), load([["a", "b", "kind"], *rows], "kind", separator)
    torch.testing.assert_close(bare.splits, named.splits)


def test_numbers_can_be_names():
    assert load([[0, 1], *([x, index % 2] for index, (x, _) in enumerate(ROWS))], "1").classes == 2
    assert load([[400.5, "kind"], *ROWS]).schema.columns[0].name == "400.5"


def test_codes_are_left_out_and_a_typo_is_refused():
    codes = [f"AB {index}" if index % 4 == 3 else 1000 + index for index in range(40)]
    with pytest.warns(UserWarning, match="'ticket' is left out"):
        load([["ticket", "x", "kind"], *([code, *row] for code, row in zip(codes, ROWS, strict=True))])
    with pytest.raises(ValueError, match=r"line 42, column 'x': '1o.5'.*Correct or empty the cell$"):
        load([["x", "kind"], *ROWS, ["1o.5", "a"]])
    data = load(
        [["x", "kind"], *([["0", "1", "2", "3+"][index % 4], row[1]] for index, row in enumerate(ROWS))]
    )
    assert data.schema.columns[0].categories == ["0", "1", "2", "3+"]


def test_merged_labels_are_named():
    with pytest.warns(UserWarning, match="merges 'a' with 'A', 'b' with 'B'"):
        assert load([["x", "kind"], *([row[0], "AaBb"[i % 4]] for i, row in enumerate(ROWS))]).classes == 2


@pytest.mark.parametrize(
    ("above", "below", "named"),
    [
        ([["kg", ""]], [], "line 2: this row seems to hold units"),
        ([["[m]", "-"]], [], "line 2: this row seems to hold units"),
        ([], [["12", "Total"]], "line 42: this row seems to hold totals"),
        ([], [[sum(float(x) for x, _ in ROWS), ""]], "line 42: this row seems to hold totals"),
    ],
)
def test_units_and_totals_are_no_data(above, below, named):
    clean = load([["x", "kind"], *ROWS])
    with pytest.warns(UserWarning, match=named):
        torch.testing.assert_close(load([["x", "kind"], *above, *ROWS, *below]).splits, clean.splits)


@pytest.mark.parametrize("cell", ["(0.86)", "0.86-", "($0.86)", "$(0.86)", "(86%)"])
def test_an_accountants_negative(cell):
    assert cells.number(cell, ".") == -0.86


def test_quotes_and_encodings_that_were_refused():
    def first_column(rows, separator=",", encoding="utf-8", given=None):
        table = read_table(write(rows, separator, encoding), ["n"], Dialect(given))
        return list(table.cells(rows[0][0]))

    assert first_column([["a", "n"], ['"Big" Joe', 1], ['"5 inch', 2]], "\t") == ['"Big" Joe', '"5 inch']
    assert first_column([["a", "n"], ['"x" ', 1]]) == ["x"]
    assert first_column([["PAR1", "n"], ["x", 1]]) == ["x"]
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-be"):
        assert first_column([["a", "n"], ["ж", 1]], encoding=encoding, given=encoding[:6]) == ["ж"]


@pytest.mark.parametrize("seed", range(12))
def test_a_large_random_table_is_split_as_the_csv_module_splits_it(seed):
    draw = random.Random(seed)
    pool = ["", "1.5", "é", "a b", "x" * 70, "a,b", 'say "hi"', "two\nlines"][: 4 + seed % 5]
    rows = [[str(index), *draw.choices(pool, k=3)] for index in range(20_000)]
    text = io.StringIO(newline="")
    quoting = csv.QUOTE_ALL if seed % 3 == 0 else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator=["\n", "\r\n"][seed % 2], quoting=quoting).writerows(
        [list("nabc"), *rows]
    )
    Path("t.csv").write_bytes(text.getvalue().encode())
    table = read_table(Path("t.csv"), ["n"], Dialect())
    assert list(map(list, zip(*map(table.cells, "nabc"), strict=True))) == rows
    assert table.lines[-1] == 1 + text.getvalue().count("\n") - 1 - "".join(rows[-1]).count("\n")
    texts, codes = table.cells("a").distinct()
    assert [texts[code] for code in codes] == [row[1] for row in rows]


def test_numbers_are_read_as_python_reads_them():
    draw = random.Random(0)
    for most_digits in (3, 20):
        texts = [f"{draw.uniform(-999, 999):.{draw.randint(0, most_digits)}f}" for _ in range(20_000)]
        texts += ["-.5", "5.", "+3", "1e-3", "007", "999999999", "4294967296"][: 2 + most_digits]
        found = cells.numbers(column_of(texts), ".")
        np.testing.assert_allclose(found, list(map(float, texts)), rtol=1e-14)
    assert np.isinf(cells.numbers(column_of(["1.2.3", "-1-", "1-2", "--1"]), ".")).all()


@pytest.mark.parametrize("separator", ",; ")
def test_any_text_is_split_as_the_csv_module_splits_it_or_is_broken_for_both(separator):
    draw = random.Random(0)
    for _ in range(1500):
        text = "".join(draw.choices(['"', '"', separator, separator, "\n", " ", "a", "é"], k=14)) + "\n"
        if separator != " ":  # Only we allow spaces after a closing quote.
            text = re.sub('" +', '"', text)
        found = list(tokenizer.blocks(text.encode(), separator, has_quotes=True, size=3))
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            expected = [(cells or [""], reader.line_num - "".join(cells).count("\n")) for cells in reader]
        except csv.Error:
            assert any(block.broken for block in found), text
            continue
        assert not any(block.broken for block in found), text
        assert expected == [
            ([block.cell(first + k) for k in range(width)], line)
            for block in found
            for first, width, line in zip(block.firsts, block.widths, block.lines, strict=True)
        ]
