"""python -m benchmarks [NAME...]: prints a Markdown table for each benchmark named, or for the usual ones."""

import pkgutil
import sys

# By name, so that a part needs only its own peers.
USUAL = {
    "peers": "particles:against_peers",
    "sizes": "particles:density_and_size",
    "pattern": "many_ranks:steps_in_a_pattern",
    "jumps": "jumps:targets",
    "walls": "arenas:wall_costs",
    "kernels": "arenas:kernel_costs",
    "continuum": "continuum:against_py_pde",
    "continuum-errors": "continuum:errors",
    "deep": "deep_time:costs",
    "implicit-step": "deep_time:step_sizes",
    "ranks": "whole_jobs:two_ranks",
    "commands": "sharing:whole_commands",
    "transforms": "sharing:transforms",
    "memory": "whole_jobs:memory",
    "launch": "whole_jobs:launch",
}
ON_REQUEST = {
    "cell-lists": "cell_lists:own_against_general",
    "large": "large_run:hundred_million",
    "simulated": "many_ranks:speed_ups",
    "clock": "many_ranks:clock_against_real_runs",
    "projection": "projection:against_the_simulated_clock",
    "baseline-command": "releases:two_ranks_against_one_of_a_commit",
    "saving": "saving:against_a_plain_write",
    "file-operations": "saving:file_operations",
    "solvers": "deep_time:against_sparse_solvers",
    "traffic": "sharing:traffic",
    "spatstat": "surveys:against_spatstat",
    "survey-sizes": "surveys:sizes",
    "false-alarms": "surveys:false_alarms",
    "imperfect": "imperfect:verdicts",
    "kinhom": "imperfect:against_kinhom",
    "writers": "imperfect:writers",
    "holes": "imperfect:many_holes",
    "reading": "imperfect:reading",
    "compare-rates": "surveys:rates_of_compare",
    "fit-errors": "fitting:errors",
    "fit-far-frames": "fitting:far_frames",
    "fit-coverage": "fitting:coverage",
    "fit-false-alarms": "fitting:false_alarms",
    "fit-nulls": "unequal_animals:false_alarms",
    "fit-confounded": "unequal_animals:confounded",
    "fit-power": "unequal_animals:power",
    "fit-pattern": "unequal_animals:formed_pattern",
    "fit-real": "unequal_animals:real_tracks",
    "fit-speed": "fitting:speed",
    "fit-kernels": "fitting:kernels",
    "arena-solvers": "arenas:other_costs",
    "disc": "arenas:disc_decay",
    "compare-dish": "arenas:rate_of_compare",
    "grid": "accuracy:grid",
    "seeds": "accuracy:seeds",
    "release": "releases:against_a_commit",
    "dt": "convergence:in_dt",
    "window": "convergence:in_the_window",
    "window-bands": "convergence:in_the_window_with_bands",
}

names = sys.argv[1:] or list(USUAL)
known = USUAL | ON_REQUEST
if set(names) - set(known):
    sys.exit(f"the benchmarks are {', '.join(known)}")
for name in names:
    print(f"\n## {name}\n")
    for number, row in enumerate(pkgutil.resolve_name(f"benchmarks.{known[name]}")()):
        print("| " + " | ".join(row) + " |" + ("" if number else "\n" + "|---" * len(row) + "|"), flush=True)
