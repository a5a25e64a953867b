"""python -m benchmarks [NAME...]: prints a Markdown table for each benchmark named, or for the usual ones."""

import sys

from benchmarks import accuracy, continuum, particles, whole_jobs

USUAL = {
    "peers": particles.against_peers,
    "sizes": particles.density_and_size,
    "continuum": continuum.against_py_pde,
    "ranks": whole_jobs.two_ranks,
    "memory": whole_jobs.memory,
    "launch": whole_jobs.launch,
}
ON_REQUEST = {"large": whole_jobs.large_run, "grid": accuracy.grid}

names = sys.argv[1:] or list(USUAL)
known = USUAL | ON_REQUEST
if set(names) - set(known):
    sys.exit(f"the benchmarks are {', '.join(known)}")
for name in names:
    print(f"\n## {name}\n")
    for number, row in enumerate(known[name]()):
        print("| " + " | ".join(row) + " |" + ("" if number else "\n" + "|---" * len(row) + "|"), flush=True)
