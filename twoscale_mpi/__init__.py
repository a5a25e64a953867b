"""Pattern formation by density-dependent movement at two scales.

The names in `__all__` are the public API; everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from twoscale_mpi.analysis.clusters import find_clusters as find_clusters
    from twoscale_mpi.analysis.correlations import mean_squared_displacement as mean_squared_displacement
    from twoscale_mpi.analysis.correlations import pair_correlation as pair_correlation
    from twoscale_mpi.analysis.hexagonal import hexagonal_order as hexagonal_order
    from twoscale_mpi.analysis.profile import radial_profile as radial_profile
    from twoscale_mpi.analysis.report import analyze as analyze
    from twoscale_mpi.analysis.ripley import ripley_k as ripley_k
    from twoscale_mpi.analysis.ripley import ripley_l as ripley_l
    from twoscale_mpi.analysis.structure import structure_function as structure_function
    from twoscale_mpi.case.loading import load_case as load_case
    from twoscale_mpi.case.schema import Case as Case
    from twoscale_mpi.errors import InputError as InputError
    from twoscale_mpi.errors import RunError as RunError
    from twoscale_mpi.inputs.frames import load_frame as load_frame
    from twoscale_mpi.planning import linear_theory as linear_theory
    from twoscale_mpi.plotting import plot as plot
    from twoscale_mpi.simulation import Simulation as Simulation
    from twoscale_mpi.storage.frame import Frame as Frame
    from twoscale_mpi.storage.reader import Run as Run
    from twoscale_mpi.storage.reader import open_run as open_run
    from twoscale_mpi.studies.comparing import compare as compare
    from twoscale_mpi.studies.fitting.fit import fit as fit
    from twoscale_mpi.studies.results import open_sweep as open_sweep

__version__ = "1.0.0"

# Imported on first use, so that `--help` loads neither NumPy nor MPI.
_HOMES = {
    "load_case": "case.loading",
    "Case": "case.schema",
    "linear_theory": "planning",
    "Simulation": "simulation",
    "open_run": "storage.reader",
    "Run": "storage.reader",
    "open_sweep": "studies.results",
    "Frame": "storage.frame",
    "plot": "plotting",
    "load_frame": "inputs.frames",
    "analyze": "analysis.report",
    "structure_function": "analysis.structure",
    "pair_correlation": "analysis.correlations",
    "mean_squared_displacement": "analysis.correlations",
    "find_clusters": "analysis.clusters",
    "radial_profile": "analysis.profile",
    "hexagonal_order": "analysis.hexagonal",
    "ripley_k": "analysis.ripley",
    "ripley_l": "analysis.ripley",
    "compare": "studies.comparing",
    "fit": "studies.fitting.fit",
    "InputError": "errors",
    "RunError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
