"""run.json, the *header* of a run: its case, the inputs and the noise that it depends on, and a record of each job.

The fields of `Inputs` and `Noise` are keys of that file, so their names are part of the format.
"""

import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from twoscale_mpi.case.choices import with_choices_guessed
from twoscale_mpi.case.loading import settings_of, validate
from twoscale_mpi.case.schema import Case, with_file_read
from twoscale_mpi.errors import InputError
from twoscale_mpi.model.kernels import Kernel
from twoscale_mpi.storage import files
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.state_file import FORMAT_VERSION

_FIRST_FORMAT_WITH_NOISE = 2
_FIRST_FORMAT_WITH_CHOSEN = 4


class Inputs(NamedTuple):
    """What a run depends on outside its case. A field is None if the run has no such input, or did not record it.

    Attributes:
        response_source: The source code of a user's response g. It is only compared, and never executed.
        response_files: The text or checksum of each other file that this code imports or reads, by name.
        initial_checksum: The CRC-32 of the file, frame or array that the run started from.
        kernel_samples: The samples of a user's kernel, as whole numbers between spaces.
    """

    response_source: str | None = None
    response_files: dict[str, str] | None = None
    initial_checksum: int | None = None
    kernel_samples: str | None = None


class Noise(NamedTuple):
    """The random numbers of a run, and those of the runs that produced its initial state.

    Attributes:
        key: The key of the random number generator. As a rule it is the case's seed.
        earlier: A pair [solver, key] for each of those earlier runs. This run must not use their numbers again.
    """

    key: int
    earlier: list[list[Any]]


@dataclass
class Header:
    """The content of run.json. Each of `jobs`, oldest first, holds one job's ranks, versions and timings."""

    case: Case
    inputs: Inputs
    noise: Noise
    jobs: list[dict[str, Any]] = field(default_factory=list)

    @property
    def run_id(self) -> tuple[Any, ...]:
        """The start time and id of the first job. A resume keeps them, and a run that replaces this one has others."""
        if not self.jobs:
            return ()
        first_job = self.jobs[0]
        return first_job.get("started"), first_job.get("id")

    @property
    def kernel(self) -> Kernel:
        """The run's kernel. A user's own is made from its stored samples, so none of its code is executed."""
        return Kernel(self.case.model.kernel, tuple(map(int, (self.inputs.kernel_samples or "").split())))

    def to_json(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            "case": settings_of(self.case),
            **self.inputs._asdict(),
            "noise": self.noise._asdict(),
            "jobs": self.jobs,
        }
        return json.dumps(content, indent=1) + "\n"

    @classmethod
    def read(cls, layout: Layout) -> "Header":
        return cls.parse(read_header_text(layout), layout)

    @classmethod
    def parse(cls, text: str, layout: Layout) -> "Header":
        """Returns the header that this text holds, in any format up to the present one. `layout` is for messages."""
        try:
            content = json.loads(text)
            version = content["format_version"]
            if version <= FORMAT_VERSION:
                return cls._from_content(content, version, origin=str(layout.header))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{layout.header} cannot be read ({error}). Restore it from a copy.") from error
        raise InputError(
            f"{layout.folder} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade twoscale_mpi."
        )

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int, origin: str) -> "Header":
        case = with_file_read(validate(content["case"], origin))
        if version < _FIRST_FORMAT_WITH_CHOSEN:
            case = with_choices_guessed(case)
        noise = Noise(key=case.seed or 0, earlier=[])
        if version >= _FIRST_FORMAT_WITH_NOISE:
            noise = Noise(**content["noise"])
        inputs = Inputs(**{name: content.get(name) for name in Inputs._fields})
        return cls(case, inputs, noise, content["jobs"])


def read_header_text(layout: Layout) -> str:
    with files.reading(layout.header):
        try:
            return layout.header.read_text(encoding="utf-8", errors="replace")
        except files.ABSENCE_ERRORS:
            raise InputError(
                f"{layout.folder} is not a run's folder: it has no {layout.header.name}. "
                "Give the folder that `twoscale run` printed."
            ) from None
