"""Recorded settings and their layout, as the files that they could have come from."""

import csv
from dataclasses import replace
from pathlib import Path

import tomli_w

from wavetag.errors import WARNING, Notes
from wavetag.files.saving import replacing
from wavetag.site.description import Setup, describe


def write_setup(folder: Path, setup: Setup, note: Notes) -> None:
    """The positions are in metres, since only those give exactly the same digest."""
    description = describe(*setup)
    columns = {k: v.tolist() for k, v in replace(setup.layout, names={}).columns().items()}
    columns["antenna"] = columns.pop("id")
    columns["masked"] = list(map(int, columns["masked"]))
    order = ["antenna", *list(columns)[:-1]]
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / "layout.csv", note) as draft, draft.open("w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(order)
        for row in zip(*(columns[name] for name in order), strict=True):
            writer.writerow("" if cell != cell else cell for cell in row)
    with replacing(folder / "site.toml", note) as draft:
        draft.write_text(
            tomli_w.dumps({"array": {"layout": "layout.csv"}, **description["settings"]}), "utf-8"
        )
    origin, site = setup.layout.origin, setup.config.site
    if origin and (origin != site.origin or site.x_azimuth_deg):
        note(
            f"{WARNING}this layout was in degrees. For the same sky coordinates, give [site] the "
            f"latitude {origin[0]:g}, longitude {origin[1]:g} and altitude {origin[2]:g}, "
            "and no x_azimuth_deg"
        )
