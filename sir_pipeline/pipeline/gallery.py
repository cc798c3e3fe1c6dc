"""The page that shows every study in a folder of results."""

from pathlib import Path

from sir_pipeline.cube import chunks
from sir_pipeline.cube.tally import Tally
from sir_pipeline.outputs.table import OUTPUTS
from sir_pipeline.pipeline.status import published, stored_study
from sir_pipeline.pipeline.target import read_section, stamped
from sir_pipeline.report.pages import write_gallery
from sir_pipeline.report.stills import is_strip, thumbnail


def make_gallery(path: Path) -> None:
    """A card for every study in the folder, whichever run made it."""
    cards = []
    for cube in published(path.parent):
        folder, attributes = cube.parent, chunks.own_attributes(cube)
        tally, made = Tally.from_json(attributes["tally"]), dict(stamped(folder))
        files = [file for name in made for file in OUTPUTS[name].possible_files if (folder / file).is_file()]
        sections = list(map(read_section, made.values()))
        pictures = [each for section in sections for each in section.pictures if each["file"] in files]
        pictures.sort(key=is_strip)
        cards.append(
            {
                "name": folder.name,
                "description": sections[-1].description if sections else "",
                "headline": tally.headline(stored_study(attributes)),
                "flagged": tally.flagged,
                "picture": pictures[0]["file"] if pictures else None,
                "thumbnail": thumbnail(folder, pictures[0]) if pictures else None,
                "files": files,
            }
        )
    write_gallery(cards, path)
