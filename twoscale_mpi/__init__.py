"""Pattern formation by density-dependent movement at two scales.

The names in `__all__` are the public API; everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from twoscale_mpi.analysis.clusters.detection import find_clusters as find_clusters
    from twoscale_mpi.analysis.clusters.hexagonal import hexagonal_order as hexagonal_order
    from twoscale_mpi.analysis.clusters.profile import radial_profile as radial_profile
    from twoscale_mpi.analysis.point_patterns.correlations import mean_squared_displacement as mean_squared_displacement
    from twoscale_mpi.analysis.point_patterns.correlations import pair_correlation as pair_correlation
    from twoscale_mpi.analysis.point_patterns.ripley import ripley_k as ripley_k
    from twoscale_mpi.analysis.point_patterns.ripley import ripley_l as ripley_l
    from twoscale_mpi.analysis.report import Analysis as Analysis
    from twoscale_mpi.analysis.report import analyze as analyze
    from twoscale_mpi.analysis.spectra.structure_factor import structure_function as structure_function
    from twoscale_mpi.case.schema import Case as Case
    from twoscale_mpi.errors import InputError as InputError
    from twoscale_mpi.errors import RunError as RunError
    from twoscale_mpi.inference.comparison import Comparison as Comparison
    from twoscale_mpi.inference.comparison import compare as compare
    from twoscale_mpi.inference.fitting.fit import fit as fit
    from twoscale_mpi.inference.fitting.result import Fit as Fit
    from twoscale_mpi.io.inputs.cases import load_case as load_case
    from twoscale_mpi.io.inputs.frames import load_frame as load_frame
    from twoscale_mpi.plots.dispatch import plot as plot
    from twoscale_mpi.running.planning import linear_theory as linear_theory
    from twoscale_mpi.running.simulation import Simulation as Simulation
    from twoscale_mpi.running.sweep_results import open_sweep as open_sweep
    from twoscale_mpi.state.frame import Frame as Frame
    from twoscale_mpi.storage.reader import Run as Run
    from twoscale_mpi.storage.reader import open_run as open_run

__version__ = "1.0.0"

# Each name is imported from its module on first use, so that `--help` loads neither NumPy nor MPI.
_MODULE_OF_NAME = {
    "load_case": "io.inputs.cases",
    "Case": "case.schema",
    "linear_theory": "running.planning",
    "Simulation": "running.simulation",
    "open_run": "storage.reader",
    "Run": "storage.reader",
    "open_sweep": "running.sweep_results",
    "Frame": "state.frame",
    "plot": "plots.dispatch",
    "load_frame": "io.inputs.frames",
    "analyze": "analysis.report",
    "Analysis": "analysis.report",
    "structure_function": "analysis.spectra.structure_factor",
    "pair_correlation": "analysis.point_patterns.correlations",
    "mean_squared_displacement": "analysis.point_patterns.correlations",
    "find_clusters": "analysis.clusters.detection",
    "radial_profile": "analysis.clusters.profile",
    "hexagonal_order": "analysis.clusters.hexagonal",
    "ripley_k": "analysis.point_patterns.ripley",
    "ripley_l": "analysis.point_patterns.ripley",
    "compare": "inference.comparison",
    "Comparison": "inference.comparison",
    "fit": "inference.fitting.fit",
    "Fit": "inference.fitting.result",
    "InputError": "errors",
    "RunError": "errors",
}
__all__ = list(_MODULE_OF_NAME)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF_NAME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
