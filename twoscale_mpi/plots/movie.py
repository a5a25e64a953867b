"""A run as an MP4 or a GIF, with one colour scale throughout."""

from collections.abc import Sequence
from pathlib import Path

import imageio_ffmpeg
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from twoscale_mpi.errors import RunError
from twoscale_mpi.plots.canvas import format_of
from twoscale_mpi.plots.states import View, draw_state, value_range
from twoscale_mpi.storage.files import replacing
from twoscale_mpi.storage.reader import Run

_SIZE, _DPI = (896, 720), 128
# A palette for each frame, so that ffmpeg need not hold them all.
_PALETTE = "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1"
_ENCODINGS = {"mp4": ("libx264", "yuv420p", ["-crf", "20"]), "gif": ("gif", "pal8", ["-vf", _PALETTE])}


def write_movie(run: Run, path: Path, field: str, zoom: Sequence[float] | None, fps: float) -> None:
    kind = format_of(path, tuple(_ENCODINGS))
    ranges = [value_range(View(frame, zoom), "mobility" if field == "mobility" else "density") for frame in run]
    limits = min(low for low, _ in ranges), max(high for _, high in ranges)
    figure = Figure(figsize=(_SIZE[0] / _DPI, _SIZE[1] / _DPI), dpi=_DPI)
    canvas = FigureCanvasAgg(figure)
    codec, pixels, options = _ENCODINGS[kind]
    with replacing(path) as temporary:
        temporary.touch()
        encoder = imageio_ffmpeg.write_frames(
            str(temporary.absolute()),
            _SIZE,
            "rgba",
            pixels,
            fps,
            None,
            codec=codec,
            output_params=[*options, "-f", kind],
            ffmpeg_log_level="error",
        )
        encoder.send(None)
        for frame in run:
            figure.clear()
            draw_state(figure.add_axes((0.12, 0.1, 0.68, 0.83)), View(frame, zoom), field, limits)
            canvas.draw()
            encoder.send(bytes(canvas.buffer_rgba()))
        encoder.close()
        if not temporary.stat().st_size:
            raise RunError(f"ffmpeg wrote nothing to {path}. Check the disk, or try the other of .mp4 and .gif.")
