"""Saved pictures as pages need them: embedded, as one frame, or as a thumbnail."""

import base64
import io
from pathlib import Path
from typing import Any

from sir_pipeline.files import replacing

_THUMBNAIL = (720, 540)  # Twice a card's size, for dense screens.


def _data_url(form: str, content: bytes) -> str:
    return f"data:image/{form};base64,{base64.b64encode(content).decode()}"


def embedded(folder: Path, file: str) -> str:
    return _data_url(Path(file).suffix[1:], (folder / file).read_bytes())


def still_of(animation: str) -> str:
    return f"{Path(animation).stem}_frame.png"


def _frame(folder: Path, picture: dict[str, Any]) -> Any:
    from PIL import Image

    with Image.open(folder / picture["file"]) as image:
        image.seek(picture["frame"] or 0)
        return image.convert("RGB")


def save_still(folder: Path, picture: dict[str, Any]) -> str:
    """Write an animation's still frame beside it, and return that file's name."""
    with replacing(folder / still_of(picture["file"])) as scratch:
        _frame(folder, picture).save(scratch)
    return still_of(picture["file"])


def _detail(picture: dict[str, Any]) -> list[float]:
    return picture.get("detail", [0, 0, 1, 1])  # Sections saved by version 1.0 have no `detail`.


def is_strip(picture: dict[str, Any]) -> bool:
    """Whether its panel runs across the page, and so makes a poor thumbnail."""
    left, _, right, _ = _detail(picture)
    return right - left > 0.9


def thumbnail(folder: Path, picture: dict[str, Any]) -> str:
    """One panel, since a whole figure could not be made out at this size."""
    image, buffer = _frame(folder, picture), io.BytesIO()
    sides = zip(_detail(picture), image.size * 2, strict=True)
    image = image.crop([round(share * length) for share, length in sides])
    image.thumbnail(_THUMBNAIL)
    image.save(buffer, "png")
    return _data_url("png", buffer.getvalue())
