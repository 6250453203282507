"""Draws the manual's figures: one for each example, and those that the tutorials save.

    python -m docs.tools.figures [NAME ...]

A name is an example, or a tutorial such as `tutorial.md`; by default, all. What reads publishers'
files is drawn only if EPIPLAN_DATA names their folder.
"""

import io
import sys
import tempfile
import time
from contextlib import chdir
from functools import partial
from pathlib import Path

import pandas as pd
from PIL import Image

import epiplan as ep
from tests.test_docs import fetch, run_page

DOCS = Path(__file__).resolve().parent.parent
TUTORIALS = ("tutorial.md", "tutorial-alerts.md")
DOTS_PER_INCH = 110
COLOURS = 96  # A palette keeps a chart to about 20 kB.
IN_WINTER = partial(ep.forecast, as_of="2024-12-28")
STATES = ("California", "Michigan", "Texas")  # A few regions are enough for a figure.


def from_data(problem: ep.Problem) -> ep.Result:
    return ep.optimize(ep.fit(problem).fitted)


def by_state(problem: ep.Problem) -> ep.Result:
    """Forecast without the total, which a few states do not add up to."""
    return IN_WINTER(problem.set({"data.admissions.total": None}))


# The examples that are not simply optimised, and the published files that some of them read.
VERBS = {
    "alert-stages": ep.simulate,
    "covid-regions": by_state,
    "endemic-programmes": partial(ep.compare, cost="cost", benefit="qalys"),
    "feedback-sir": ep.simulate,
    "flu-forecast": IN_WINTER,
    "flu-regions": by_state,
    "flu-season": partial(ep.update, folder="season", as_of="2024-12-28"),
    "italy-by-age": ep.simulate,
    "italy-calibration": ep.fit,
    "italy-lockdown": ep.simulate,
    "outbreak": from_data,
}
PUBLISHED = {
    "covid-regions": ["covid/admissions.csv", "covid/population.csv"],
    "flu-forecast": ["flu/admissions.csv"],
    "flu-regions": ["flu-all/admissions.csv", "flu-all/population.csv"],
    "flu-season": ["flu/admissions.csv"],
    "italy-calibration": ["italy/dpc-covid19-ita-andamento-nazionale.csv"],
}


def keep(picture: Path | io.BytesIO, path: Path) -> None:
    with Image.open(picture) as image:
        image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def draw_example(name: str) -> None:
    for file in PUBLISHED.get(name, []):
        if not fetch(file):
            print(f"{name}: left as it is, without {file}")
            return
        if name.endswith("-regions"):
            rows = pd.read_csv(Path(file).name)
            rows[rows["location"].isin(STATES)].to_csv(Path(file).name, index=False)
    result = VERBS.get(name, ep.optimize)(ep.example(name))
    picture = io.BytesIO()
    result.plot().savefig(picture, format="png", dpi=DOTS_PER_INCH)
    keep(picture, DOCS / "images" / "gallery" / f"{name}.png")


def draw_tutorial(name: str) -> None:
    run_page((DOCS / name).read_text(encoding="utf-8"), name)
    for picture in Path().glob("*.png"):
        keep(picture, DOCS / "images" / picture.name)


def main(names: list[str]) -> None:
    examples = sorted(path.stem for path in Path(ep.__file__).parent.glob("examples/**/*.toml"))
    for name in names or [*examples, *TUTORIALS]:
        started = time.process_time()
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            (draw_tutorial if name in TUTORIALS else draw_example)(name)
        print(f"{name}: {time.process_time() - started:.0f} s of CPU time", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
