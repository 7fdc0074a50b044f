"""One log, saved in the ways of spreadsheets, pandas, R, MATLAB and loggers, and read without training."""

import re
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_nemo.cli.terminal.spreadsheets import write_csv
from torch_nemo.training import SampleData, load_model
from torch_nemo.training.schema import Schema
from torch_nemo.training.tasks.series.data import SeriesData

ROWS = 200
U = np.random.default_rng(0).uniform(0, 2, ROWS).round(2)
Y = 20 + np.convolve(U, 0.8 ** np.arange(30))[:ROWS].round(3)
ISO = "%Y-%m-%d %H:%M:%S"
MARCH = datetime(2024, 3, 1)
QUICK = ["--trainer.max_epochs=1", "--data.steps_per_epoch=1", "--data.window=20"]


def stamps(form, step=3600, start=MARCH):
    return [(start + timedelta(seconds=step * row)).strftime(form) for row in range(ROWS)]


def write(fronts, header="time,u,y", u=U, y=Y, order=slice(None), separator=",", end=""):
    """A log whose rows start with ``fronts``."""
    rows = [separator.join(map(str, row)) + end for row in zip(fronts, u, y, strict=True)]
    Path("log.csv").write_text("\n".join([header, *rows[order]]), encoding="utf-8")


def read(schema=None, **options):
    """The data module, its rows in the order of time, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = SeriesData(root="log.csv", **{"target": "y", **options})
        data.saved_schema = schema
        parts = [part for stage in data.stages.values() for part in stage]
    assert all(each.category is UserWarning for each in caught)
    whole = parts[0]._replace(
        **{name: torch.cat([getattr(part, name) for part in parts]) for name in ("inputs", "targets", "dt")}
    )
    return data, whole, "\n".join(str(each.message) for each in caught)


def check_clean(step, note="", **options):
    data, whole, notes = read(**options)
    np.testing.assert_allclose(torch.cat([whole.inputs, whole.targets], 1), np.stack([U, Y], 1), rtol=1e-6)
    assert (whole.dt == 1).all() and (step is None or data.schema.time.fill == pytest.approx(step, rel=5e-3))
    assert re.search(note, notes) if note else not notes
    check = read(Schema.from_plain(data.schema.to_plain()), **options)[1]
    torch.testing.assert_close(check[2:], whole[2:])
    return data


@pytest.mark.parametrize(
    ("names", "form"),
    [
        *(
            ("time", form)
            for form in (
                "%d/%m/%Y %H:%M",
                "%m/%d/%y %I:%M\u202f%p",
                "%y-%m-%d %H:%M",
                "%d-%b-%Y %H:%M:%S",
                "%b %d %H:%M:%S",
                "%a %b %d %H:%M:%S UTC %Y",
                "%Y%m%d%H",
                "%Y%m%d%H%M",
                "%y%m%d%H%M%S",
                "%Y%m%dT%H%M%SZ",
                "%Y-%m-%d_%H-%M-%S",
                f"{ISO} CET",
                f"{ISO}.000000000+01:00",
            )
        ),
        ("", ISO),
        ("Date,Time", "%Y-%m-%d,%H:%M"),
        ("Time,Date", "%H.%M.%S,%d/%m/%Y"),
        ("Date,Time", "%Y%m%d,%H%M"),
        ("Date,Time", "%Y-%m-%d,1899-12-30 %H:%M"),
        ("year,month,day,hour", "%Y,%m,%d,%H"),
        ("Year,DOY,Hour", "%Y,%j,%H"),
        ("day,month,year,clock", "%d,%b,%Y,%H:%M"),
    ],
)
def test_any_spelling_of_the_time_in_either_order(names, form):
    write(stamps(form), f"{names},u,y")
    assert sorted(check_clean(3600).schema.time_names) == sorted((names or "(index)").split(","))
    write(stamps(form), f"{names},u,y", order=slice(None, None, -1))
    check_clean(3600, "newest row comes first")


@pytest.mark.parametrize(
    ("fronts", "step", "note"),
    [
        (stamps("%Y%m%d", 86_400), 86_400, ""),
        (stamps("%b %d", 86_400), 86_400, ""),
        (stamps("%H:%M:%S"), 3600, "line 26.*starts again"),
        (stamps("%H%M%S", 600), 600, "line 146.*starts again"),
        (stamps("%Y-%m-%d %H:%M", 2, MARCH + timedelta(seconds=41)), 2, "spread out"),
        (stamps(ISO, 0.7), 0.7, "spread out"),
        ([f"{row // 24} days {row % 24:02}:00:00" for row in range(ROWS)], 3600, ""),
        ([f"{row / 2:g} sec" for row in range(ROWS)], 0.5, ""),
        ([f"{row / 60:.3f}" for row in range(ROWS)], 1 / 60, ""),
        (np.arange(ROWS) + 0.03 * (np.arange(ROWS) > 70), 1, ""),
    ],
)
def test_clocks_that_are_coarse_or_jitter_or_start_again(fronts, step, note):
    write(fronts)
    check_clean(step, note)


@pytest.mark.parametrize("step", [900, 3600])
@pytest.mark.parametrize(
    ("change", "shift"), [(datetime(2024, 3, 31, 2), 1), (datetime(2024, 10, 27, 3), -1)]
)
def test_summer_time(step, change, shift):
    moments = [
        change + timedelta(seconds=step * (row - 50), hours=shift * (row >= 50)) for row in range(ROWS)
    ]
    write(moments)
    check_clean(step, "line 52.*summer time")
    write([f"{moment} {('CET', 'CEST')[(row >= 50) == (shift > 0)]}" for row, moment in enumerate(moments)])
    check_clean(step)


def test_real_gaps_and_uneven_steps_stay():
    steps = np.random.default_rng(0).choice([1, 1, 1, 2], ROWS)
    write([datetime(2024, 3, 28) + timedelta(hours=int(hours)) for hours in steps.cumsum()])
    assert read()[1].dt[1:].tolist() == steps[1:].tolist()
    write(np.where(np.arange(ROWS) < 100, 0.8, 1.2).cumsum())
    assert read()[0].schema.has_previous_inputs
    seconds = np.arange(ROWS) * 5 + 625 * (np.arange(ROWS) >= 101)  # Both ends of the gap cut a minute.
    write([f"{MARCH + timedelta(seconds=int(each)):%Y-%m-%d %H:%M}" for each in seconds])
    np.testing.assert_allclose(read()[1].dt[1:], np.diff(seconds) / 5)


@pytest.mark.parametrize("odd", ["45323", "today", "25:61", "Jan 31", "2024-03-02 25:00", "2024-02-30"])
def test_an_odd_cell_among_dates_is_named(odd):
    write([odd if row == 30 else text for row, text in enumerate(stamps(ISO))])
    with pytest.raises(ValueError, match=f"line 32, column 'time': '{odd}' is not a date"):
        read()


def test_a_mistake_does_not_turn_the_order_of_dates_round():
    write(["31/04/24" if row == 60 else text for row, text in enumerate(stamps("%d/%m/%y", 86_400))])
    with pytest.raises(ValueError, match="line 62"):
        read()


@pytest.mark.parametrize(
    ("header", "front", "layout", "note"),
    [
        ("TOA5,site,1\ntime,RECORD,u,y\nTS,RN,V,C\n,,Avg,Smp", "{when},{row}", {}, "'RECORD' counts up"),
        ("time,u,y\n,-,-", "{when}", {}, "line 2.*units"),
        ("time,u,y\n,1,K", "{when}", {}, "line 2.*units"),
        ("t u y\n  V K", "{row}", {"separator": " "}, "line 2.*units"),
        ("# t u y", "{row}", {"separator": " "}, ""),
        ("X_Value\tu\ty\tComment", "{row}", {"separator": "\t"}, "'X_Value' rises"),
        ("Elapsed Time (s),u,y", "{row}", {}, ""),
        (",time,u,y", "{row},{when}", {}, ""),
        ('"time","u","y"', '"{row}","{when}"', {}, "one name short"),
        ('"u","y"', '"{when}"', {}, "one name short"),
        ("time,Quality,u,y,Quality", "{when},good", {"end": ",good"}, r"'Quality \(2\)' is left out"),
        ("time,local,u,y", "{when}Z,{when}", {}, "'local' tells the time too"),
    ],
)
def test_what_programs_write_around_the_data(header, front, layout, note):
    write([front.format(row=row, when=when) for row, when in enumerate(stamps(ISO))], header, **layout)
    assert check_clean(None, note).schema.time is not None


def test_a_ramp_is_left_out_with_a_word_and_a_named_column_is_an_input():
    rows = [f"{row},{5 + row / 100},{row % 40},{int(row > 90)},{1000 + row},7" for row in range(ROWS)]
    write(rows, "t,ramp,sweep,step,id,level,u,y")
    data, _, notes = read()
    assert data.details() == ["Time: 't'", "Inputs: 'sweep', 'step', 'u'"] and "'ramp' counts up" in notes
    assert "'ramp' counts up in steady steps, but is used" in read(ignore="sweep,step,u")[2]
    data, _, notes = read(time="t", inputs="t,ramp,id,level,u")
    assert data.details()[1] == "Inputs: 't', 'ramp', 'id', 'level', 'u'" and not notes
    with pytest.raises(ValueError, match=r"both data\.inputs and data\.target"):
        read(inputs="u,y")
    write(np.sin(np.arange(ROWS)), "T,u,y")
    assert read()[0].details()[1] == "Inputs: 'T', 'u'"


def test_files_of_another_shape_are_told_what_they_are():
    for order in ("sensor", "moment"):
        rows = [
            (name, when, value)
            for name, values in (("u", U), ("y", Y))
            for when, value in zip(stamps(ISO), values, strict=True)
        ]
        rows.sort(key=lambda row: row[order == "moment"])
        Path("log.csv").write_text("name,when,state\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
        for target in ("y", "state", "other"):
            with pytest.raises(ValueError, match=r"a row for each 'name' and moment.*series\.fit\(u, y\)"):
                read(target=target)
    Path("log.csv").write_bytes(b"MATLAB 5.0 MAT-file, Platform: posix" + bytes(200))
    with pytest.raises(ValueError, match=r"a MATLAB file.*series\.fit\(u, y\)"):
        read()
    write(range(ROWS), "y,u,y")
    with pytest.raises(ValueError, match="repeats that name"):
        read()


@pytest.mark.parametrize("code", [-9999, -200, 999.9, 65535])
def test_a_code_for_a_missing_value_is_named_and_can_be_declared(code):
    is_gap = np.arange(ROWS) % 50 == 7
    write(np.arange(ROWS) - 200, u=np.where(is_gap, code, U), y=np.where(is_gap, code, Y))
    assert read()[2].count(f"--data.missing={code}") == 2
    _, whole, notes = read(missing=code)
    assert whole.targets.isnan()[:, 0].tolist() == is_gap.tolist() and "far from" not in notes
    assert whole.inputs[7] == whole.inputs[6] and (whole.dt == 1).all()
    with pytest.warns(UserWarning, match="the target is missing"):
        splits = SampleData("csv", "log.csv", target="y", ignore="time", missing=f"ERR, {code}").splits
    assert max(split.inputs.abs().max() for split in splits.values() if len(split.labels)) <= 2


def test_levels_are_no_codes():
    for u in (np.where(U > 1, 1000 + U, 0), np.array([0, 1, 5])[np.arange(ROWS) % 3], 255 * (U > 1)):
        write(range(ROWS), u=u)
        assert not read()[2]


def test_the_cycles_follow_the_local_clock():
    write(stamps(f"{ISO}+10:00"))
    zoned, whole, _ = read(inputs="time,u")
    write(stamps(ISO))
    assert zoned.schema.time.name == "time" and zoned.schema.columns[0].cycles == ["week", "day"]
    torch.testing.assert_close(read(zoned.schema, inputs="time,u")[1].inputs, whole.inputs)


def test_an_earlier_checkpoint_keeps_its_reading():
    def earlier(**time):
        column = {"name": "time", "day_first": None, **time}
        plain = {"columns": [{"name": "u", "day_first": None}], "targets": ["y"], "time": column}
        return read(Schema.from_plain(plain))[1].dt

    write(stamps("%Y-%m-%d %H:%M", 30))
    assert earlier(origin=0.0, fill=60.0)[:5].tolist() == [1, 0, 1, 0, 1]
    write(stamps("%Y%m%d%H%M", 1200))
    assert earlier(fill=20.0)[:5].tolist() == [1, 1, 1, 3, 1]
    write(np.arange(ROWS) + 0.25 * (np.arange(ROWS) > 0))
    assert earlier(fill=1.0)[:3].tolist() == [1, 1.25, 1]


def test_a_table_far_from_zero_keeps_its_digits(run, predict):
    a = np.random.default_rng(0).uniform(-1, 1, ROWS)
    write(range(ROWS), u=5e8 + a, y=1e7 + 2 + a / 2)
    flags = ["--data.root=log.csv", "--data.target=y", "--data.ignore=time", "--trainer.max_epochs=1"]
    assert 0 < run("fit", *flags).summary["test_rmse"] < 0.01
    assert [float(row["prediction"]) - 1e7 for row in predict("log.csv")] == pytest.approx(
        2 + a / 2, abs=0.01
    )
    with pytest.warns(UserWarning, match="'u' less 500000000, 'y' less 10000002"):
        load_model("last")


def test_a_series_is_predicted_as_it_was_read(run, predict, monkeypatch):
    monkeypatch.setattr("torch_nemo.training.tasks.series.model.draw_simulation", lambda *args: None)
    log = {"fronts": stamps("%Y-%m-%d,%H:%M"), "header": "Date,Time,u,y"}
    y = np.where(np.arange(ROWS) == 3, -999, 1e7 + Y / 10)
    write(**log, y=y)
    fit = ["fit", "--data.name=series", "--data.root=log.csv", "--data.target=y", "--data.missing=-999"]
    assert "Time: 'Date' + 'Time'\nInputs: 'u'\n" in run(*fit, *QUICK).out
    rows = predict("log.csv")
    values = np.array([float(row["y"]) for row in rows]) - 1e7
    assert (
        list(rows[0]) == ["Date", "Time", "y"] and len(set(values)) > 150 and abs(values.mean() - 2.5) < 0.5
    )
    write(**log, y=y, order=slice(None, None, -1))
    with pytest.warns(UserWarning, match="newest"):
        assert predict("log.csv") == rows[::-1]
    for dummy, doubt in ((0, "is far outside the values of training"), (10_000_002.5, "is in every row")):
        write(**log, y=[dummy] * ROWS)
        with pytest.warns(UserWarning, match=f"line 2, column 'y': '{dummy}' {doubt}"):
            predict("log.csv")


def test_a_signed_number_is_written_as_a_number():
    write_csv(Path("out.csv"), {"t": ["-5.00e-05", "-.5", "+1E3", "-1+1", "-e5"]})
    assert Path("out.csv").read_text().split() == ["t", "-5.00e-05", "-.5", "+1E3", "'-1+1", "'-e5"]
