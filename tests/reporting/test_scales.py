import base64
import io
import re

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.ticker import MaxNLocator

from epiplan.reporting.charts.panel import Heat, Line, Panel
from epiplan.reporting.charts.scales import round_ticks
from epiplan.reporting.charts.style import BASELINE, FONT_SIZE, HEAT
from epiplan.reporting.charts.svg import inline_svg


def test_round_ticks_are_matplotlibs_from_zero():
    locator = MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3)
    for high in 10 ** np.random.default_rng(0).uniform(-8, 8, 200):
        expected = [x for x in locator.tick_values(0, high) if 0 <= x <= high]
        assert round_ticks(0, high, fewest=3) == pytest.approx(expected)


def test_a_line_is_drawn_at_its_labels_and_breaks_where_it_is_undefined():
    line = Line(np.array([0.0, 2, 3, 4, 6]), np.array([0, 20, np.nan, 40, 10]), colour="#123456")
    svg = inline_svg(Panel("", [line]))
    (path,) = re.findall(r'd="([^"]*)" fill="none" stroke="#123456"', svg)
    first, second = (np.array(part.split(), float) for part in path.split("M")[1:])
    places = {
        t: (float(x), float(y)) for x, y, t in re.findall(r'x="(\S+)" y="(\S+?)".*?>(\d+)<', svg)
    }
    assert [first[2], second[0]] == pytest.approx([places["2"][0], places["4"][0]], abs=0.1)
    heights = [places[label][1] - BASELINE * FONT_SIZE for label in ("20", "40", "10")]
    assert [first[3], *second[1::2]] == pytest.approx(heights, abs=0.1)


def test_a_heat_map_is_an_image_with_its_first_row_lowest():
    heat = Heat(np.arange(3.0), np.array([[0, 1], [np.nan, 0.5]]))
    svg = inline_svg(Panel("", [heat], rows=("a", "b")))
    pixels = imread(io.BytesIO(base64.b64decode(re.search(r"base64,([^\"]*)", svg)[1])))
    colours = [["#" + bytes(p).hex() for p in row] for row in (255 * pixels).round().astype("u1")]
    assert colours[1] == [HEAT[0] + "ff", HEAT[-1] + "ff"]
    assert colours[0][0].endswith("00") and colours[0][1] == HEAT[2] + "ff"
