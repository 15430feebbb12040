"""From a folder of history and a maintenance log to live streams."""

import json
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from service.formats import FormatError, ReadOptions
from service.formats.maintenance_log import read_log
from service.moments import nanoseconds_of as at
from tests.commands import command
from tests.fleet import DAY, FAULTY, HEALTHY, as_csv

TOLD = ["--context", "speed", "--active-when", "mode=AUTO", "--settle", "1h"]
LOG = "Asset;From;To;Failure mode\nPump 01;29.03.2026;03.04.2026;cooling\n"
LOG += "pump_2;05.03.2026;05.03.2026;seal\npump_2;30.03.2026;31.03.2026;paint\nfan;01.03.2026;;x\n"


@pytest.fixture
def history(tmp_path):
    (folder := tmp_path / "history").mkdir()
    (folder / "pump-1.csv").write_text(as_csv(FAULTY), "utf-8")
    sealed = HEALTHY.copy()
    sealed[4 * DAY : 5 * DAY, 0] /= 2
    lines = as_csv(sealed).splitlines(keepends=True)
    (folder / "pump-2_2026-03.csv").write_text("".join(lines[:5000]), "utf-8")
    (folder / "pump-2_2026-04.csv").write_text("".join(lines[:2] + lines[5000:]), "utf-8")
    (folder / "log.csv").write_text(LOG)
    return [folder, "--log", folder / "log.csv"]


def test_evaluate_scores_files_at_each_rate(history):
    flags = [*TOLD, "--train-to", "2026-03-22", "--rates", "1y,10y"]
    outcome = command("evaluate", *history, *flags, "--json")
    found = json.loads(outcome.out)
    cooling, paint = (event["warning_seconds"]["10y"] for event in found["events"])
    assert (4 < cooling / 86400 < 5, paint) == (True, None)
    assert [(each["found"], each["other_alarms"]) for each in found["rates"]] == [(1, [])] * 2
    assert "also names 'fan'" in outcome.err
    assert "not scored: 1" in outcome.err
    table = command("evaluate", *history, *flags).out
    assert "days before" in table.splitlines()[1]
    assert table.splitlines()[2].split()[-2:] == ["missed", "missed"]


def test_a_folder_is_trained_and_then_evaluated_on_the_server(history, server, tmp_path):
    (history[0] / "broken.csv").write_text("a,b\n1,2\n")
    url = ["--url", server.url]
    outcome = command("train", *history, *TOLD, "--to", "2026-03-22", *url)
    assert (outcome.status, "1 of 3 machines were not trained" in outcome.err) == (1, True)
    assert "[3/3] pump-2: baseline 1 is in force" in outcome.out
    assert "288 were excluded" in outcome.err
    assert [each["id"] for each in server.http.get("/streams").json()["streams"]] == [
        "pump-1",
        "pump-2",
    ]
    lines = as_csv(FAULTY).splitlines(keepends=True)
    (live := tmp_path / "live.csv").write_text("".join(lines[:2] + lines[21 * DAY :]), "utf-8")
    assert "ALARM" in command("send", live, "--stream", "pump-1", *url).out
    scores = json.loads(command("evaluate", *history[1:], "--stream", "pump-1", "--json", *url).out)
    assert 4 < scores["events"][0]["warning_seconds"]["10y"] / 86400 < 5

    assert (
        "baseline 2 is in force" in command("train", "--stream", "pump-1", *history[1:], *url).out
    )
    assert "READY" in command("send", "--train", live, "--stream", "pump-1", *url).out
    listed = command("baselines", "--stream", "pump-1", "--activate", 1, *url).out.splitlines()
    assert ["in force" in line for line in listed] == [True, False, False]
    assert "ALARM" in command("backtest", "--stream", "pump-1", "--baseline", 1, *url).out
    command("report", page := tmp_path / "r.html", "--from", "2026-03-22", *url)
    assert "<h3>pump-1</h3>" in page.read_text("utf-8")


def test_logs_as_people_keep_them(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    for row in (
        ["Breakdowns, as of", datetime(2026, 5, 1, 9)],
        [],
        ["No.", "Equipment", "Failure type", "Failed at", "Repaired"],
        [1, 101, "seal", datetime(2026, 3, 2, 10, 30), datetime(2026, 3, 4, 8)],
        [2, "P-7", "=x", datetime(2026, 3, 9, 1), "n/a"],
        ["Total", 2],
    ):
        book.active.append(row)
    book.save(path)
    seal, other = read_log(path, ReadOptions(time_zone="Europe/Berlin"), (notes := []).append)
    assert notes == [f"note: {path}: left out row 6, which has no date"]
    assert seal == ("101", "seal", None, at("2026-03-02T09:30:00"), at("2026-03-04T07:00:00"))
    assert seal.period(None)[0] == at("2026-02-23T09:30:00")
    assert (other.is_of("p07"), other.is_of("p-70")) == (True, False)
    (path := tmp_path / "log.csv").write_bytes(
        "date\tnote\n2026-03-02\tdéjà, vu\n".encode("utf-16")
    )
    assert read_log(path, ReadOptions(), print) == [
        (None, "déjà, vu", None, *[at("2026-03-03")] * 2)
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "expected a row of headings"),
        ("machine,start\np,2026-01-05\np,last week\n", "row 3: expected a date, got 'last week'"),
        ("machine,start,end\np,2026-01-05,2026-01-02\n", "row 2 ends before it starts"),
        ("machine,a,b\np,2026-01-05,2026-01-06\n", "call them start, end or failure"),
        ("machine,start\n,2026-01-05\n", "row 2 has no machine"),
        ("machine,start\np,01/02/2026\n", "date_order"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "log.csv").write_text(text)
    with pytest.raises(FormatError, match=cause):
        read_log(path, ReadOptions(), print)


def test_samples_without_times_cannot_meet_a_log(history, tmp_path):
    np.save(path := tmp_path / "pump-1.npy", HEALTHY)
    command("evaluate", path, *history[1:]).assert_failure("files with times")
