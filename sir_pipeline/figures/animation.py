"""Turning a sheet into a looping GIF, or a video."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imageio.v2
import imageio.v3
import numpy as np
from matplotlib.artist import Artist
from PIL import Image

from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import INK, drawing, number
from sir_pipeline.files import replacing
from sir_pipeline.study.study import Study

MOST_FRAMES = 61
"""Enough for smooth motion, in a file of a few megabytes."""
_SECONDS = 7
"""One showing is long enough to follow, and short enough to wait for."""
_FRAMES_A_SECOND = 50  # No frame of the GIF is shorter than one of these.
_PAUSE_AT_END = 1200  # milliseconds


@dataclass(frozen=True)
class Animation:
    sheet: Sheet
    times: Any
    draw: Callable[[int], Sequence[Artist]]
    """Sets the moving artists to a frame, and returns them. All else is drawn once."""
    still_frame: int
    """The frame to show where only one can be."""
    dpi: int = 100

    @property
    def caption(self) -> str:
        return self.sheet.caption

    @property
    def study(self) -> Study:
        return self.sheet.study

    @property
    def detail(self) -> list[float]:
        return self.sheet.detail

    @property
    def durations(self) -> list[int]:
        """Milliseconds, in proportion to the time until the next frame. A GIF counts in hundredths of a second."""
        shares = np.diff(self.times) / np.ptp(self.times)
        return [*(10 * np.clip(np.round(100 * _SECONDS * shares), 2, 100).astype(int)).tolist(), _PAUSE_AT_END]

    def frames(self) -> list[np.ndarray]:
        figure, canvas = self.sheet.figure, self.sheet.canvas
        figure.set_dpi(self.dpi)
        width, height = figure.get_size_inches()
        clock = figure.text(1 - 0.15 / width, 1 - 0.12 / height, "", ha="right", va="top", size=12, color=INK)
        decimals = max(0, 1 - int(np.floor(np.log10(np.diff(self.times).min())))) if np.any(self.times % 1) else 0
        frames, timing = [], self.sheet.study.time
        with drawing():
            for artist in (moving := self.draw(0)):
                artist.set_visible(False)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
            for artist in moving:
                artist.set_visible(True)
            for frame, time in enumerate(self.times):
                canvas.restore_region(background)
                text = f"{timing.singular_unit} {time:.{decimals}f}" if decimals < 7 else number(time, 6)
                clock.set_text(f"{text}, {timing.calendar.day(time)}" if timing.calendar else text)
                for artist in [*self.draw(frame), clock]:
                    figure.draw_artist(artist)
                frames.append(np.array(canvas.buffer_rgba())[..., :3])
        clock.remove()
        return frames

    def save(self, path: Path) -> None:
        with drawing():
            frames = self.frames()
        with replacing(path) as scratch:
            (self._write_mp4 if path.suffix == ".mp4" else self._write_gif)(frames, scratch)

    def _write_gif(self, frames: list[np.ndarray], path: Path) -> None:
        # One palette for all frames, or colours would flicker.
        sample = Image.fromarray(np.vstack([*frames[:: max(1, len(frames) // 8)], frames[self.still_frame]])[::2, ::2])
        colours = [255, 255, 255, *(sample.quantize(250, Image.Quantize.MAXCOVERAGE).getpalette() or [])]
        palette = np.unique(np.reshape(colours, (-1, 3)), axis=0)
        options: dict[str, Any] = {"duration": self.durations, "loop": 0, "optimize": False, "is_batch": True}
        options["palette"] = bytes(palette.ravel().tolist())
        with imageio.v3.imopen(path, "w", plugin="pillow", extension=".gif") as file:
            file.write(_indexed(frames, palette), **options)

    def _write_mp4(self, frames: list[np.ndarray], path: Path) -> None:
        """A video has one frame rate, so frames are repeated. H.264 needs an even width and height."""
        ends = np.round(np.cumsum([0, *self.durations]) * _FRAMES_A_SECOND / 1000).astype(int)
        options: dict[str, Any] = {"format": "FFMPEG", "fps": _FRAMES_A_SECOND, "macro_block_size": 2}
        with imageio.v2.get_writer(path, **options) as video:
            for frame, repeats in zip(frames, np.diff(ends), strict=True):
                even = np.pad(frame, [(0, len(frame) % 2), (0, frame.shape[1] % 2), (0, 0)], "edge")
                for _ in range(repeats):
                    video.append_data(even)


def _indexed(frames: list[np.ndarray], palette: np.ndarray) -> np.ndarray:
    """Each pixel gets its nearest colour. Pillow's own look-up is approximate, and tints even a white background."""
    nearest, indices = np.full(2**24, -1, np.int16), np.empty((len(frames), *frames[0].shape[:2]), np.uint8)
    for frame, out in zip(frames, indices, strict=True):
        codes = frame[..., 0].astype(np.int32) << 16 | frame[..., 1].astype(np.int32) << 8 | frame[..., 2]
        new = np.unique(codes[nearest[codes] < 0])
        nearest[new] = ((np.stack([new >> 16, new >> 8 & 255, new & 255], 1)[:, None] - palette) ** 2).sum(2).argmin(1)
        out[...] = nearest[codes]
    return indices
