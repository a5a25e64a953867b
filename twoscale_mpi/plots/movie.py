"""A run as an MP4 or a GIF, with one colour scale throughout."""

import contextlib
import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imageio_ffmpeg
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from twoscale_mpi.errors import DISK_ERRORS
from twoscale_mpi.parallel.dealing import in_turns, write_in_order
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.plots.canvas import format_of
from twoscale_mpi.plots.pictures import title_with_changes
from twoscale_mpi.plots.states import View, draw_state, value_range
from twoscale_mpi.storage.files import replacing
from twoscale_mpi.storage.reader import Run

_SIZE, _DPI = (896, 720), 128
# A palette for each frame, so that ffmpeg need not hold them all.
_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1"
_ENCODINGS = {"mp4": ("libx264", "yuv420p", ["-crf", "20"]), "gif": ("gif", "pal8", ["-vf", _PALETTE])}


def write_movie(run: Run, path: Path, field: str, zoom: Sequence[float] | None, fps: float, team: Team) -> None:
    """Collective. The ranks draw the frames in turn."""
    kind = format_of(path, tuple(_ENCODINGS))
    coloured = "mobility" if field == "mobility" else "density"
    ranges = in_turns(team, range(len(run)), lambda number: value_range(View(run[number], zoom), coloured))
    limits = min(low for low, _ in ranges), max(high for _, high in ranges)
    figure = Figure(figsize=(_SIZE[0] / _DPI, _SIZE[1] / _DPI), dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    codec, pixels, options = _ENCODINGS[kind]

    def drawn(number: int) -> bytes:
        frame = run[number]
        figure.clear()
        draw_state(axes := figure.add_axes((0.12, 0.1, 0.68, 0.83)), View(frame, zoom), field, limits)
        axes.set_title(title_with_changes(run, frame.time))
        canvas.draw()
        return bytes(canvas.buffer_rgba())

    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-y", "-loglevel", "error", "-f", "rawvideo", "-pix_fmt", "rgba"]
    command += ["-s", f"{_SIZE[0]}x{_SIZE[1]}", "-r", f"{fps:.2f}", "-i", "-", "-vcodec", codec, "-pix_fmt", pixels]
    write_in_order(team, range(len(run)), drawn, lambda: _encoding([*command, *options, "-f", kind], path))


@contextlib.contextmanager
def _encoding(command: list[str], path: Path) -> Iterator[Callable[[bytes], object]]:
    """ffmpeg can exit with 0 after a failed write, so anything that it says counts as a failure too."""
    with replacing(path) as temporary, ThreadPoolExecutor(1) as listener:
        encoder = subprocess.Popen([*command, str(temporary.absolute())], stdin=subprocess.PIPE, stderr=subprocess.PIPE)
        assert encoder.stdin
        assert encoder.stderr
        # A thread empties the pipe, which would otherwise block ffmpeg. A file would not do on a full disk.
        complaints = listener.submit(encoder.stderr.read)
        try:
            with contextlib.suppress(BrokenPipeError), encoder.stdin:
                yield encoder.stdin.write
        finally:
            said = complaints.result().decode(errors="replace").strip()
            encoder.stderr.close()
            encoder.wait()
        if said or encoder.returncode:
            number = next((number for number in DISK_ERRORS if os.strerror(number) in said), 0)
            raise OSError(number, f"ffmpeg failed ({said.splitlines()[0] if said else f'status {encoder.returncode}'})")
