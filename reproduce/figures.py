"""The kinds of figure that the papers share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import epiplan as ep
from reproduce.cases import series


@contextmanager
def panels(path: Path, title: str, names: Sequence[str], x: str = "day") -> Iterator[list[Axes]]:
    """One panel for each name, saved as a PNG with the first panel's legend."""
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = Figure((max(4 * columns, 7), 2.8 * rows + 0.9), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(names))]
    for panel, name in zip(axes, names, strict=True):
        panel.set(title=name, xlabel=x)
        panel.spines[["top", "right"]].set_visible(False)
    yield axes
    handles, labels = axes[0].get_legend_handles_labels()
    if len(labels) > 1:
        figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=120)


def states(path: Path, results: Mapping[str, ep.Result], variables: Sequence[str]) -> None:
    with panels(path, "Mean and two standard deviations", variables) as axes:
        for panel, variable in zip(axes, variables, strict=True):
            for label, result in results.items():
                table = series(result, variable)
                mean, reach = table["mean"], 2 * table["std"]
                (line,) = panel.plot(mean, label=label)
                band = (table.index, mean - reach, mean + reach)
                panel.fill_between(*band, color=line.get_color(), alpha=0.15, linewidth=0)


def plans(path: Path, results: Mapping[str, ep.Result], until: float | None = None) -> None:
    controls = list(next(iter(results.values())).problem.controls)
    with panels(path, "Optimal plans", controls) as axes:
        for panel, control in zip(axes, controls, strict=True):
            for label, result in results.items():
                panel.step(result.plan["time"], result.plan[control], where="post", label=label)
            panel.set_xlim(0, until)


def sobol(path: Path, result: ep.Result, variables: Sequence[str]) -> None:
    table = result.sobol
    with panels(path, "First-order Sobol indices", variables) as axes:
        for panel, variable in zip(axes, variables, strict=True):
            for name, rows in table[table["variable"] == variable].groupby("parameter", sort=False):
                panel.plot(rows["time"], rows["first"], label=name)
            panel.set_ylim(0, 1.02)


def gallery(folder: Path, stem: str) -> str:
    """Markdown that shows a paper's figures."""
    return "".join(
        f"\n![{path.stem}]({path.name})\n" for path in sorted(folder.glob(f"{stem}-*.png"))
    )
