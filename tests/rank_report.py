"""A pytest plugin: each rank writes what became of each test to a file of its own, in $RANK_REPORTS.

The ranks' printed summaries interleave, and do not say which tests they count.
"""

import json
import os
from pathlib import Path

_outcomes = {}


def pytest_itemcollected(item):
    _outcomes[item.nodeid] = "not run"


def pytest_collectreport(report):
    if not report.passed:
        _outcomes[report.nodeid] = _outcome(report)


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        _outcomes[report.nodeid] = _outcome(report)


def _outcome(report):
    if hasattr(report, "wasxfail"):
        return "expected to fail"
    return report.longrepr[2] if report.skipped else report.outcome


def pytest_sessionfinish():
    from mpi4py import MPI

    Path(os.environ["RANK_REPORTS"], f"rank-{MPI.COMM_WORLD.rank}.json").write_text(json.dumps(_outcomes))
