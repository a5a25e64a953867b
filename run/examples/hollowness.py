"""How hollow the spots become with time. Run with `.venv/bin/python run/examples/hollowness.py`."""

import twoscale_mpi as ts

case = ts.load_case("spots", {"solver": "continuum", "seed": 1, "time.end": 1e4, "output.per_decade": 1})
ts.Simulation(case, out="runs/hollowness", resume=True).run()

for frame in ts.open_run("runs/hollowness"):
    profile = ts.radial_profile(frame)
    if frame.time >= 100 and profile:
        print(f"t = {frame.time:<7g} {profile.clusters} round clusters, hollowness {profile.hollowness:.2f}")
