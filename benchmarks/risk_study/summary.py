"""The study's Markdown tables."""

import numpy as np

from benchmarks.risk_study.judge import TEST
from benchmarks.timing import header, row


def _share(count, total):
    return f"{count} of {total} ({count / total:.1%})" if total else ""


def _quantiles(values, levels, form):
    return ", ".join(format(q, form) for q in np.quantile(values, levels)) if values else ""


def summarise(rows):
    for kind in dict.fromkeys(r.kind for r in rows):
        _summarise_kind(kind, [r for r in rows if r.kind == kind])
    print(f"\n{TEST}")


def _summarise_kind(kind, rows):
    auto = {r.seed: r.cost for r in rows if r.method == "auto" and r.status == "optimal" and r.cost}
    for method in sorted({r.method for r in rows}):
        own, compared = [r for r in rows if r.method == method], bool(auto) and method != "auto"
        print(f"\nKind `{kind}`, method `{method}`:\n")
        header(
            "Family",
            "Finish as `optimal`",
            "Of those, within the promise",
            "Their true risk / asked: least, median, most",
            "Seconds: median, worst",
            *["Median cost against `auto`"] * compared,
        )
        for family in [*sorted({r.family for r in own}), "all"]:
            found = [r for r in own if family in (r.family, "all")]
            optimal = [r for r in found if r.status == "optimal"]
            costs = [r.cost / auto[r.seed] for r in optimal if r.seed in auto]
            row(
                family,
                _share(len(optimal), len(found)),
                _share(sum(r.within for r in optimal), len(optimal)),
                _quantiles([r.ratio for r in optimal], [0, 0.5, 1], ".2f"),
                _quantiles([r.seconds for r in found], [0.5, 1], ".1f"),
                *[_quantiles(costs, [0.5], ".2f")] * compared,
            )
        failed = {}
        for r in sorted(own, key=lambda r: r.seed):
            if r.status != "optimal" or not r.within:
                label = "optimal but over" if r.status == "optimal" else r.status
                failed.setdefault(label, []).append(str(r.seed))
        for label, seeds in failed.items():
            print(f"\nSeeds {label}: {','.join(seeds)}")
