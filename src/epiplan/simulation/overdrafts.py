"""This module refuses an event that moves more people than there are."""

from __future__ import annotations

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.simulation.simulator import Simulator, pilot_samples

# So many samples most likely show an overdraft that has a chance of 1%. The tolerance is a
# hundredth of the smallest overdraft that is looked for.
_SAMPLES = 256
_TIME_TOLERANCE = 1e-5
# A compartment is overdrawn by this share of its largest value. A search that aims to empty it may
# miss by as much, since that is the default `solver.tolerance`.
_OVERDRAWN = 1e-3
# A compartment is empty below this share of its value before the event. That leaves room for the
# trace of 1e-10, which an event spares, to grow for one step.
_TRACE = 1e-6


def refuse_overdrafts(model: Model, plan: np.ndarray) -> list[str]:
    """Refuse an event that overdraws its source in any of a few hundred samples.

    Return a warning for each compartment that an event empties, and that grows back from the trace
    which arithmetic leaves.
    """
    sources = {
        event: dict.fromkeys(x.source.whole for x in event.transfers if x.source)
        for event in model.events
    }
    if model.chance or not any(sources.values()):  # Whole people move only if they are there.
        return []
    # With the outputs of the trajectories, their compiled kernel serves here too.
    names, samples = list(model.outputs), pilot_samples(model)[:, :_SAMPLES]
    outputs = list(model.outputs.values())
    simulator = Simulator(model, outputs, plan, samples, tolerance=_TIME_TOLERANCE)
    warnings = {}
    for _, values in simulator.chunks(samples):
        for event, own in sources.items():
            times = event.times[(event.times >= model.grid[0]) & (event.times <= model.grid[-1])]
            rows = np.abs(model.grid - times[:, None]).argmin(axis=1)
            for name in own:
                path = np.nan_to_num(values[:, names.index(name)])
                floor = -_OVERDRAWN * np.abs(path).max(axis=0)
                # What a flow had already drained is not the event's doing.
                short = (path[rows] < floor) & ((path[rows - 1] >= floor) | (rows == 0)[:, None])
                if short.any():
                    row = rows[short.any(axis=1).argmax()]
                    when = f"time {model.grid[row]:g}"
                    if not short.all(axis=1).any():
                        when += ", in some samples,"
                    raise InputError(
                        event.overdraft(f"events.{event.name}", when, name, path[row].min())
                    )
                for row in rows[(rows > 0) & (rows < len(path) - 1)]:
                    sizes, before = np.abs(path[row:]), path[row - 1]
                    is_empty = sizes[:2].max(axis=0) < _TRACE * before
                    if (is_empty & (sizes.max(axis=0) > _OVERDRAWN * before)).any():
                        warnings[event, name] = (
                            f"events.{event.name} empties {name} at time {model.grid[row]:g}, but "
                            "leaves a trace of one part in ten billion. Unless something else "
                            f"refills {name}, its return grows from that trace, and is not real."
                        )
    return list(warnings.values())
