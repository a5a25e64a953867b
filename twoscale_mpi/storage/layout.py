"""The names in a run's folder, and its header. docs/format.md describes them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from twoscale_mpi.case.loading import RESOLVED_CASE, settings_of, validate
from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError
from twoscale_mpi.names import PICTURES
from twoscale_mpi.storage.piece import FORMAT_VERSION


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
        numbers = [
            number_of(path) for path in self.folder.glob(f"frames/frame-{'[0-9]' * 6}*.h5") if path.stem[6:].isdigit()
        ]
        return [self.frame(number) for number in range(max(numbers, default=-1) + 1)]

    def missing_frames(self) -> int:
        return sum(not path.exists() for path in self.frames())

    def derived_files(self) -> list[Path]:
        """What `export`, `plot` and `movie` write by default. They go when the run is replaced."""
        exports = ["run.pvd", "particles.dump", "whole-trajectory.h5", "vtk/frame-*.vt[ip]", "csv/frame-*.csv"]
        patterns = [f"export/{name}" for name in exports] + [
            f"plots/{name}.{kind}" for name in PICTURES for kind in ("png", "mp4")
        ]
        return [path for pattern in patterns for path in self.folder.glob(pattern)]

    def checkpoints(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.folder.glob(f"checkpoints/checkpoint-{'[0-9]' * 16}.h5"))


def number_of(piece: Path) -> int:
    """A frame's number, or a checkpoint's step."""
    return int(piece.stem.partition("-")[2])


@dataclass
class Header:
    case: Case
    response_source: str | None = None  # a user's g, as text for the record; never executed
    initial_checksum: int | None = None  # of a user's file of positions or densities
    jobs: list[dict[str, Any]] = field(default_factory=list)  # ranks, versions and timings of each

    def to_json(self) -> str:
        content = {"format_version": FORMAT_VERSION, "case": settings_of(self.case)}
        inputs = {"response_source": self.response_source, "initial_checksum": self.initial_checksum}
        return json.dumps(content | inputs | {"jobs": self.jobs}, indent=1) + "\n"

    @classmethod
    def read(cls, layout: Layout) -> "Header":
        try:
            content = json.loads(layout.header.read_text(encoding="utf-8"))
            if content["format_version"] <= FORMAT_VERSION:
                case = validate(content["case"], str(layout.header))
                return cls(case, content["response_source"], content["initial_checksum"], content["jobs"])
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{layout.folder} is not a run's folder: it has no {layout.header.name}. "
                "Give the folder that `twoscale run` printed."
            ) from None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{layout.header} cannot be read ({error}). Restore it from a copy.") from error
        raise InputError(
            f"{layout.folder} has format version {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade twoscale_mpi."
        )
