"""Turning a sheet into a looping GIF."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from PIL import Image

from sir_pipeline.figures.sheet import Sheet
from sir_pipeline.figures.style import INK, drawing, number
from sir_pipeline.files import replacing
from sir_pipeline.study.study import Study

MOST_FRAMES = 61
_SECONDS = 7
_PAUSE_AT_END = 1200  # milliseconds


@dataclass(frozen=True)
class Animation:
    sheet: Sheet
    times: Any
    draw: Callable[[int], Sequence[Artist]]
    """Sets the moving artists to a frame, and returns them. All else is drawn once."""
    telling_frame: int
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
                text = f"{timing.one} {time:.{decimals}f}" if decimals < 7 else number(time, 6)
                clock.set_text(f"{text}, {timing.calendar.day(time)}" if timing.calendar else text)
                for artist in [*self.draw(frame), clock]:
                    figure.draw_artist(artist)
                frames.append(np.array(canvas.buffer_rgba())[..., :3])
        clock.remove()
        return frames

    def save(self, path: Path) -> None:
        with drawing():
            frames = self.frames()
        # One palette for all frames, or colours would flicker.
        sample = Image.fromarray(
            np.vstack([*frames[:: max(1, len(frames) // 8)], frames[self.telling_frame]])[::2, ::2]
        )
        colours = sample.quantize(250, Image.Quantize.MAXCOVERAGE).getpalette() or []
        indexed = _indexed(frames, np.reshape([255, 255, 255, *colours], (-1, 3)))
        with replacing(path) as scratch:
            indexed[0].save(
                scratch, save_all=True, append_images=indexed[1:], duration=self.durations, loop=0, optimize=False
            )


def _indexed(frames: list[np.ndarray], palette: np.ndarray) -> list[Image.Image]:
    """Each pixel gets its nearest colour. Pillow's own look-up is approximate, and tints even a white background."""
    nearest, images = np.full(2**24, -1, np.int16), []
    for frame in frames:
        codes = frame[..., 0].astype(np.int32) << 16 | frame[..., 1].astype(np.int32) << 8 | frame[..., 2]
        new = np.unique(codes[nearest[codes] < 0])
        nearest[new] = ((np.stack([new >> 16, new >> 8 & 255, new & 255], 1)[:, None] - palette) ** 2).sum(2).argmin(1)
        images.append(Image.fromarray(nearest[codes].astype(np.uint8)))
        images[-1].putpalette(palette.ravel().tolist())
    return images
