"""Epidemics with exact peaks, by C generated from a family's flows. Shares no code with epiplan.

Steps are classical Runge-Kutta. Where a watched compartment's slope turns from rising to falling
within a step, its peak is that of the cubic Hermite interpolant, of the same order as the step
(Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.6).

The first parameter is multiplied by a factor, which is given after each step and is a line between.
Under a rule the run stops after each period, and each sample has its own first control.
"""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from string import Template

import numpy as np

from benchmarks.risk_study.families import YEAR

# Epidemics that advance together, in vector registers.
LANES = 4

_SOURCE = Template("""
#include <math.h>
#include <string.h>
enum { LANES = $lanes, STATES = $states };
typedef double V __attribute__((vector_size(8 * LANES), aligned(8)));
static const int watched[2] = {$watched};
#define EACH _Pragma("GCC unroll 16") for (int i = 0; i < STATES; i++)
#define AT(array, row) (*(V *)(array + (row) * count + first))
#define RATES(x, k, cosine, factor) { \\
    const double wave = cosine; const V $drifting = typical * (factor); $rates }

/* The maximum of the cubic from y0 to y1 over [0, 1], with end slopes m0 > 0 > m1. */
static double summit(double y0, double y1, double m0, double m1) {
    double b = 3 * (y1 - y0) - 2 * m0 - m1, a = m0 + m1 - 2 * (y1 - y0);
    double s = m0 / (sqrt(fmax(b * b - 3 * a * m0, 0)) - b);
    return y0 + s * (m0 + s * (b + s * a));
}

void simulate(long count, long days, long substeps, const double *inputs, const double *plan,
              const double *waves, double *peaks, double *daily,
              double *factors, double *own, double *carried, long resumed) {
    const double h = 1.0 / substeps;
    const V zero = {0};
    for (long first = 0; first < count; first += LANES) {
        $parameters
        V x[STATES] = {$initial}, y[STATES], k1[STATES], k2[STATES], k3[STATES], k4[STATES];
        if (resumed) EACH x[i] = AT(carried, i);
        const V typical = $drifting;
        V f0 = factors ? AT(factors, 0) : zero + 1, f1 = f0;
        double top[2][LANES];
        for (int w = 0; w < 2; w++) memcpy(top[w], &x[watched[w]], sizeof(V));
        const double *now = waves;
        for (long day = 0;; day++) {
            for (int w = 0; daily && w < 2; w++)
                *(V *)(daily + (w * (days + 1) + day) * count + first) = x[watched[w]];
            if (day == days) break;
            $controls
            RATES(x, k1, now[0], f0)
            for (long step = 0; step < substeps; step++, now += 2, f0 = f1) {
                if (factors) f1 = AT(factors, day * substeps + step + 1);
                V before[2], slope[2];
                for (int w = 0; w < 2; w++) before[w] = x[watched[w]], slope[w] = k1[watched[w]];
                EACH y[i] = x[i] + h / 2 * k1[i];
                RATES(y, k2, now[1], (f0 + f1) / 2)
                EACH y[i] = x[i] + h / 2 * k2[i];
                RATES(y, k3, now[1], (f0 + f1) / 2)
                EACH y[i] = x[i] + h * k3[i];
                RATES(y, k4, now[2], f1)
                EACH x[i] += h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
                RATES(x, k1, now[2], f1)
                for (int w = 0; w < 2; w++) {
                    const V after = x[watched[w]], end = k1[watched[w]];
                    long turns = 0;
                    for (int j = 0; j < LANES; j++) {
                        /* In this order, a value that is not a number is kept. */
                        top[w][j] = top[w][j] > after[j] ? top[w][j] : after[j];
                        turns |= (slope[w][j] > 0) & (end[j] < 0);
                    }
                    for (int j = 0; turns && j < LANES; j++)
                        if (slope[w][j] > 0 && end[j] < 0)
                            top[w][j] = fmax(top[w][j],
                                summit(before[w][j], after[j], h * slope[w][j], h * end[j]));
                }
            }
        }
        for (int w = 0; w < 2; w++) memcpy(peaks + w * count + first, top[w], sizeof(V));
        EACH AT(carried, i) = x[i];
    }
}
""")


def source(family):
    states = list(family.compartments)
    rates = [f"const V {name} = x[{i}];" for i, name in enumerate(states)]
    sums = dict.fromkeys([*states, ""], "")
    for i, flow in enumerate([*family.flows.values(), family.optional_flow]):
        ends, amount = flow.split(":")
        origin, destination = (name.strip() for name in ends.split("->"))
        # Division is slow, and every divisor is a parameter.
        amount = re.sub(r"/ (\w+)", r"* per_\1", amount)
        rates.append(f"const V flow{i} = {amount};")
        sums[origin] += f" - flow{i}"
        sums[destination] += f" + flow{i}"
    rates += [f"k[{i}] = {sums[name]};" for i, name in enumerate(states)]
    return _SOURCE.substitute(
        lanes=LANES,
        drifting=next(iter(family.parameters)),
        states=len(states),
        watched=", ".join(str(states.index(name)) for name in family.watched),
        rates=" ".join(rates),
        parameters=" ".join(
            f"const V {name} = *(const V *)(inputs + {i} * count + first), per_{name} = 1 / {name};"
            for i, name in enumerate(family.parameters)
        ),
        initial=", ".join(f"zero + ({value})" for value in family.compartments.values()),
        controls=" ".join(
            f"const V {name} = own && !{i} ? AT(own, 0) : zero + plan[{i} * days + day];"
            for i, name in enumerate(family.controls)
        ),
    )


@cache
def _compiled(text):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "simulator.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-x", "c"]
        subprocess.run(["cc", *flags, "-", "-o", library, "-lm"], input=text.encode(), check=True)
        function = ctypes.CDLL(str(library)).simulate
    function.argtypes = [ctypes.c_long] * 3 + [ctypes.c_void_p] * 8 + [ctypes.c_long]
    function.restype = None
    return function


def simulate(
    family, inputs, plan, phase, *, daily=False, substeps=2, factors=None, steer=None, period=None
):
    """Return the watched compartments' peaks, (2, samples), and if asked their daily paths.

    `inputs` is (parameters, samples), `plan` is (both controls, days), and the paths are
    (2, days + 1, samples). `factors` is (days * substeps + 1, samples). At the start of each
    `period`, `steer` turns the first watched compartment into the first control's levels.
    """
    inputs = np.ascontiguousarray(inputs, float)
    count, days = inputs.shape[1], plan.shape[1]
    if count % LANES or (len(inputs), len(plan)) != (len(family.parameters), len(family.controls)):
        raise ValueError(f"give every parameter and control, and a multiple of {LANES} samples")
    waves = np.cos(2 * np.pi * (np.linspace(0, days, 2 * substeps * days + 1) - phase) / YEAR)
    run, states = _compiled(source(family)), np.zeros((len(family.compartments), count))
    watched, span = states[list(family.compartments).index(family.watched[0])], period or days
    peaks, paths = [], []
    for day in range(0, days, span):
        part = np.ascontiguousarray(plan[:, day : day + span], float)
        peaks.append(np.empty((2, count)))
        path = np.empty((2, part.shape[1] + 1, count)) if daily else None
        later = None if factors is None else np.ascontiguousarray(factors[day * substeps :])
        own = steer(watched) if steer else None
        arrays = (inputs, part, waves[2 * substeps * day :], peaks[-1], path, later, own, states)
        addresses = [None if array is None else array.ctypes.data for array in arrays]
        run(count, part.shape[1], substeps, *addresses, day)
        if daily:
            paths.append(path[:, 1:] if day else path)
    return np.max(peaks, axis=0), np.concatenate(paths, axis=1) if daily else None
