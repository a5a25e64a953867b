"""The names in a run's folder, and its header. docs/format.md describes them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.case.choices import with_choices_guessed
from twoscale_mpi.case.loading import RESOLVED_CASE, settings_of, validate
from twoscale_mpi.case.schema import Case, with_file_read
from twoscale_mpi.errors import InputError
from twoscale_mpi.names import PICTURES
from twoscale_mpi.storage import files
from twoscale_mpi.storage.state_file import FORMAT_VERSION


@dataclass(frozen=True)
class Layout:
    folder: Path

    @property
    def header(self) -> Path:
        return self.folder / "run.json"

    @property
    def case(self) -> Path:
        return self.folder / RESOLVED_CASE

    @property
    def trajectory(self) -> Path:
        return self.folder / "trajectory.h5"

    @property
    def h5md_link(self) -> Path:
        """MDAnalysis chooses its reader by a file's suffix."""
        return self.folder / "trajectory.h5md"

    @property
    def observables(self) -> Path:
        return self.folder / "observables.jsonl"

    @property
    def picture(self) -> Path:
        return self.folder / "pattern.png"

    @property
    def lock(self) -> Path:
        return self.folder / ".lock"

    def frame(self, number: int) -> Path:
        return self.folder / "frames" / f"frame-{number:06d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.folder / "checkpoints" / f"checkpoint-{step:016d}.h5"

    def frames(self) -> list[Path]:
        """Oldest first. Includes the path of any that has gone missing from the middle."""
        numbers = self._frame_numbers()
        return [self.frame(number) for number in range(max(numbers, default=-1) + 1)]

    def missing_frames(self) -> int:
        numbers = self._frame_numbers()
        return max(numbers, default=-1) + 1 - len(numbers)

    def _frame_numbers(self) -> list[int]:
        found = files.matching(self.folder / "frames", f"frame-{'[0-9]' * 6}*.h5")
        return [number_of(path) for path in found if path.stem[6:].isdigit()]

    def derived_files(self, observables: Iterable[str]) -> list[Path]:
        """What `export`, `plot` and `movie` write by default. They go when the run is replaced."""
        exports = ["run.pvd", "particles.dump", "whole-trajectory.h5", "vtk/frame-*.vt[ip]", "csv/frame-*.csv"]
        patterns = [f"export/{name}" for name in exports] + [
            f"plots/{name}.{kind}" for name in (*PICTURES, *observables) for kind in ("png", "mp4")
        ]
        return [
            path
            for pattern in map(self.folder.joinpath, patterns)
            for path in files.matching(pattern.parent, pattern.name)
        ]

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        return files.matching(self.folder / "checkpoints", f"checkpoint-{'[0-9]' * 16}.h5")

    def leftovers(self) -> list[Path]:
        """What killed jobs, and their MPI libraries, were writing."""
        places = (self.folder / name for name in ("", "frames", "checkpoints"))
        return [path for place in places for path in files.matching(place, f".*{files.UNFINISHED}*")]


def folder_of(path: Path) -> Path:
    """A run is named by its folder, or by the trajectory in it."""
    return path.parent if path.name == "trajectory.h5" else path


def number_of(state: Path) -> int:
    """A frame's number, or a checkpoint's step."""
    return int(state.stem.partition("-")[2])


class Inputs(NamedTuple):
    """The files that a run draws on. None where it has none, or format 1 did not record them."""

    response_source: str | None = None  # a user's g, as text for the record; never executed
    response_files: dict[str, str] | None = None  # those beside it that it imports or reads
    initial_checksum: int | None = None


class Noise(NamedTuple):
    key: int  # of the generator: as a rule, the seed
    earlier: list[list[Any]]  # the solver and key of each run that led to this one's start


@dataclass
class Header:
    case: Case
    inputs: Inputs
    noise: Noise
    jobs: list[dict[str, Any]] = field(default_factory=list)  # ranks, versions and timings of each

    def to_json(self) -> str:
        content = {"format_version": FORMAT_VERSION, "case": settings_of(self.case)} | self.inputs._asdict()
        return json.dumps(content | {"noise": self.noise._asdict(), "jobs": self.jobs}, indent=1) + "\n"

    @classmethod
    def read(cls, layout: Layout) -> "Header":
        return cls.parse(header_text(layout), layout)

    @classmethod
    def parse(cls, text: str, layout: Layout) -> "Header":
        try:
            content = json.loads(text)
            if content["format_version"] <= FORMAT_VERSION:
                case = with_file_read(validate(content["case"], str(layout.header)))
                if content["format_version"] <= 3:
                    case = with_choices_guessed(case)
                noise = Noise(**content["noise"]) if content["format_version"] > 1 else Noise(case.seed or 0, [])
                return cls(case, Inputs(*map(content.get, Inputs._fields)), noise, content["jobs"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{layout.header} cannot be read ({error}). Restore it from a copy.") from error
        raise InputError(
            f"{layout.folder} has format version {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade twoscale_mpi."
        )

    @property
    def birth(self) -> list[Any]:
        """The same for the whole life of a run, and not for one that replaces it."""
        return [job.get(key) for job in self.jobs[:1] for key in ("started", "id")]


def header_text(layout: Layout) -> str:
    with files.reading(layout.header):
        try:
            return layout.header.read_text(encoding="utf-8", errors="replace")
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{layout.folder} is not a run's folder: it has no {layout.header.name}. "
                "Give the folder that `twoscale run` printed."
            ) from None
