import csv
import re

from twoscale_mpi.studies.paper import runs


def test_an_interrupted_report_is_continued_and_says_where_the_paper_differs(command, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "QUICK", runs.Mode("short", (11, 12), (200.0, 200.0, 400.0, 400.0), 200.0))
    monkeypatch.setitem(runs.RINGS, "tanh", ({}, 1e8))
    command("reproduce", "--out", "paper", "--walltime", "0.5s", expect=75)
    command("reproduce", "--out", "paper")
    page = (tmp_path / "paper/report.html").read_text()
    assert re.findall(r'<img alt="Figure (\d)" src="data:image/png', page) == list("23456789")
    assert not re.search(r'(src|href)="(?!data:)', page)
    with open(tmp_path / "paper/comparison.csv") as file:
        agrees = {row["subject"]: row["agrees"] == "True" for row in csv.DictReader(file)}
    assert [agrees[subject] for subject in agrees if subject.startswith(("Pattern", "Rings fill in"))] == [True] * 8
    assert not agrees["1D ring: lifetime R_s^2 / D"]
    assert page.index("lifetime") < page.index("Where we agree")
