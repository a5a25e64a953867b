import argparse
import logging
import sys
import tempfile
from pathlib import Path

from campaign import disks, kills

parser = argparse.ArgumentParser(
    prog="run/fault-campaign", description="Failing disks and kills, against runs and resumes."
)
parser.add_argument("--share", type=float, default=1.0, help="of the failing operations to try (default: 1)")
parser.add_argument("--kills", type=int, default=1000, help="default: 1000")
parser.add_argument("--jobs", type=int, default=3, help="of two ranks each, at once (default: 3)")
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
logging.getLogger("twoscale_mpi").addHandler(logging.NullHandler())

faults = []
if options.share:
    with tempfile.TemporaryDirectory() as work:
        tally, faults = disks.run_campaign(Path(work), options.share, options.seed, options.jobs)
    print(
        *(f"{count:6} {name}" for name, count in sorted(tally.items())), f"{len(faults):6} wrong", sep="\n", flush=True
    )
if options.kills:
    with tempfile.TemporaryDirectory() as work:
        tally = kills.run_campaign(Path(work), options.kills, seed=options.seed)
    print(*(f"{count:6} kills: {name}" for name, count in sorted(tally.items())), sep="\n")
sys.exit(bool(faults))
