import datetime as dt
import pickle
import subprocess
import sys
from itertools import combinations
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg

import epiplan as ep
from epiplan.outcomes.record import Record
from epiplan.reporting.charts.flows import ARROW_COLOUR, BOX_FILL
from epiplan.reporting.charts.panel import Band, Label, Line
from epiplan.reporting.charts.readout import readout
from epiplan.reporting.charts.svg import _thinned
from epiplan.reporting.figures import KINDS, panels_of
from epiplan.reporting.run import Run
from tests.reporting.cases import CASES, GROUPS, SCRIPT, case, grouped, sir


def test_the_overview_draws_the_tables_own_numbers_on_dates():
    result = case("dated")
    plan, infected, risk = result.plot().axes
    assert plan.lines[0].get_ydata()[:-1] == pytest.approx(result.plan["u"].to_numpy())
    assert plan.lines[0].get_xdata()[-1] == dates.date2num(dt.date(2021, 1, 11))
    rows = result.trajectories.query("variable == 'I'")
    median, limit = infected.lines
    assert median.get_xdata() == pytest.approx(dates.date2num(rows["date"]))
    assert median.get_ydata() == pytest.approx(rows["q50"].to_numpy())
    assert max(band.get_xy()[:, 1].max() for band in infected.patches) == rows["q975"].max()
    assert set(limit.get_ydata()) == {0.1}
    assert risk.lines[0].get_ydata().max() == result.constraints["cap"]["risk"]


def test_an_overview_without_limits_shows_what_the_rule_watches():
    titles = [x.get_title("left") for x in ep.simulate(ep.example("alert-stages")).plot().axes]
    assert titles == ["The alert stage", "Patients in hospital"]


def test_outputs_with_the_same_label_keep_their_own_panels():
    result = case("certain")
    twins = Record(sir(labels={"S": "people", "R": "people"}), result.summary, result.tables)
    figure = ep.plot({"a": twins, "b": twins}, "trajectories", variables=["S", "R"])
    assert [len(axes.lines) for axes in figure.axes] == [2, 2]


def test_a_bar_of_risk_is_read_out_as_a_percentage():
    result = case("dated")
    panel = panels_of([Run(result)], "scenarios")[0]
    assert readout(panel)["notes"][-1] == [f"{100 * result.constraints['cap']['risk']:.4g}%"]


def test_a_users_own_dates_land_on_the_axis():
    axes = case("dated").plot("plan").axes[0]
    line = axes.axvline(dt.date(2020, 12, 1))
    assert line.get_xydata()[0, 0] == dates.date2num(dt.date(2020, 12, 1))
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert labels == ["2 Nov 2020", "23 Nov", "14 Dec", "4 Jan 2021"]


@pytest.mark.parametrize(
    ("require", "expected"),
    [
        ({"require": "2 * limit >= I", "during": [10, 20]}, [(10, 0.2), (20, 0.2)]),
        ("I <= limit + t / 600", [(0, 0.1), (60, 0.2)]),
        ("peak(I) <= 0.3", [(0, 0.3), (60, 0.3)]),
        ("final(I) <= 0.3", [(60, 0.3), (60, 0.3)]),
        ("2 * I <= limit", None),
        ("I <= S", None),
        ("peak(I) >= 0", None),
    ],
)
def test_a_limit_is_drawn_only_on_what_it_bounds(require, expected):
    result = ep.simulate(sir(constraints={"cap": require}))
    _, *limits = result.plot("trajectories", variables="I").axes[0].lines
    if expected is None:
        assert not limits
    else:
        assert limits[0].get_xydata()[[0, -1]] == pytest.approx(np.array(expected))


def test_results_overlay_with_their_labels():
    results = {"_planned": case("ever"), "$1 or $2": case("broken")}
    figure = ep.plot(results, "trajectories", variables=["I", "R"])
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == list(results)
    for line, result in zip(figure.axes[1].lines, results.values(), strict=True):
        assert line.get_ydata()[-1] == result.trajectories.query("variable == 'R'")["q50"].iloc[-1]
    legend = ep.plot(list(results.values()), "plan").legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["result 1", "result 2"]


def test_one_labelled_result_keeps_its_groups_and_its_label():
    def drawn(figure):
        return [(x.get_title("left"), len(x.lines), len(x.images)) for x in figure.axes]

    problem = grouped(["young", "old"], constraints={"cap": "mean(I) <= 4e6"})
    result = ep.simulate(problem, {"u[young]": 0.1, "u[old]": 0.3})
    for kind in ("plan", "limits"):
        assert drawn(ep.plot({"a": result}, kind)) == drawn(result.plot(kind))
    figure = ep.plot({"a": result}, "trajectories", variables="I")
    assert [text.get_text() for text in figure.legends[0].get_texts()][:1] == ["a"]


@pytest.mark.slow
def test_many_groups_make_a_heat_map_in_their_order():
    result = case("16 groups")
    axes = result.plot("groups", variables="R").axes[0]
    assert axes.get_yticklabels()[3].get_text() == "15-19"
    means = result.trajectories.query("variable == 'R[15-19]'")["mean"].to_numpy()
    assert np.array(axes.images[0].get_array()[3]) == pytest.approx(means[:-1])


def test_an_infeasible_point_is_marked_and_kept_off_the_curve():
    result = ep.sweep(sir(), {"limit": [0.12, 0.005, 0.08]}, workers=1)
    costs = result.tables["sweep"].set_index("limit")["objective"]
    curve, failed = result.plot("tradeoff").axes[0].lines
    assert curve.get_ydata() == pytest.approx([np.nan, costs[0.08], costs[0.12]], nan_ok=True)
    assert list(failed.get_xdata()) == [0.005]
    assert failed.get_ydata()[0] > costs[0.08]


@pytest.mark.slow
def test_figures_save_in_three_formats_with_users_text_intact(tmp_path):
    before = dict(dict.items(mpl.rcParams))
    figure = pickle.loads(pickle.dumps(case("awkward").plot("plan", title=SCRIPT + " $a$")))
    figure.savefig(tmp_path / "a.png")
    figure.savefig(tmp_path / "a.pdf")
    assert dict(dict.items(mpl.rcParams)) == before
    assert (tmp_path / "a.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"
    assert b"/CIDFontType2" in (tmp_path / "a.pdf").read_bytes()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "a.svg")
    texts = {text.strip() for text in ElementTree.parse(tmp_path / "a.svg").getroot().itertext()}
    assert {*GROUPS, "$\\day$"} <= texts
    assert any(text.endswith("$a$") for text in texts)


def test_wording_needs_no_matplotlib_and_the_report_no_pyplot():
    code = (
        "import sys, epiplan.reporting.topics; print('matplotlib' in sys.modules);"
        "import epiplan.reporting.report; print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"False"] * 2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["trajectory"], {}, "Did you mean 'trajectories'"),
        (["risk"], {}, "no 'risk' figure. It has: overview, plan, trajectories"),
        (["trajectories"], {"variables": ["I", "s"]}, "Did you mean 'S'"),
        (["plan"], {"variables": "I"}, "Choose from: u"),
        ([], {"colums": 2}, "Did you mean 'columns'"),
        ([], {"columns": 0}, "whole number"),
        ([], {"size": 7}, "inches"),
    ],
)
def test_a_bad_request_says_what_to_do(arguments, options, message):
    with pytest.raises(ep.InputError, match=message):
        case("certain").plot(*arguments, **options)


def test_a_bad_overlay_says_what_to_do():
    for results, kind, message in [
        ([], None, "pass a result"),
        (sir(), None, "pass a result"),
        ([case("certain"), case("dated")], None, "different dates"),
        ([case("certain"), case("ever")], "sobol", "one result"),
    ]:
        with pytest.raises(ep.InputError, match=message):
            ep.plot(results, kind)


def test_thinning_keeps_a_spike():
    y = np.zeros(50_000)
    y[[12_345, 40_001]] = 3, -2
    thin = _thinned(Line(np.arange(y.size), y))
    assert thin.x.size < 700
    assert thin.x[thin.y != 0].tolist() == [12_345, 40_001]


@pytest.mark.parametrize("seed", range(15))
def test_a_flow_diagram_has_each_arrow_and_no_text_over_another(seed):
    generator = np.random.default_rng(seed)
    names = [f"C{k}" * int(generator.integers(1, 4)) for k in range(generator.integers(2, 9))]
    routes = {tuple(map(str, generator.choice([*names, ""], 2, replace=False))) for _ in names * 2}
    flows = {f"f{k}": f"{a} -> {b}: 1" for k, (a, b) in enumerate(sorted(routes))}
    problem = ep.Problem(time={"end": 1}, compartments=dict.fromkeys(names, 1), flows=flows)
    (panel,) = panels_of([Run(Record(problem, {}, {}))], "flows")
    areas, lines, labels = ([x for x in panel.marks if type(x) is k] for k in (Band, Line, Label))
    fills = [x for x in areas if x.colour == BOX_FILL]
    boxes = dict(zip(dict.fromkeys(names), fills, strict=True))

    def touched(x, y):
        across = ((name, b) for name, b in boxes.items() if b.x.min() < x < b.x.max())
        return next((name for name, b in across if b.low.min() <= y <= b.high.max()), "")

    shafts = [np.column_stack([x.x, x.y]) for x in lines if x.colour == ARROW_COLOUR]
    tips = [(x.x[1], x.low[1]) for x in areas if x.colour == ARROW_COLOUR]
    ends = zip(shafts, tips, strict=True)
    assert {(touched(*shaft[0]), touched(*tip)) for shaft, tip in ends} == routes
    assert not any(touched(*point) for shaft in shafts for point in shaft[1:])
    assert [touched(x.x, x.y) for x in labels if x.text in boxes] == list(boxes)
    for a, b in combinations(labels, 2):
        widths = [np.ptp(boxes[x.text].x) if x.text in boxes else 0 for x in (a, b)]
        assert a.y != b.y or abs(a.x - b.x) > sum(widths) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [name for name in CASES if name != "85 groups"])
def test_every_figure_fits_its_sheet(name):
    result = case(name)
    for kind in (kind for kind in KINDS if panels_of([Run(result)], kind)):
        figure = result.plot(kind)
        renderer = FigureCanvasAgg(figure).get_renderer()
        figure.draw_without_rendering()
        drawn, (width, height) = figure.get_tightbbox(renderer), figure.get_size_inches()
        assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.02, kind
