"""A rule for hospital-alerts in JAX, the peer for rules: python benchmarks/jax_rule_peer.py

The rule is a weekly baseline and nine terms. 2,048 epidemics take a midpoint step a day under
`lax.scan`, SLSQP bounds a smoothed quantile of their peaks, and three rounds then match the risk
on 20,000 others. It imports nothing of epiplan's, so that its whole process can be timed. It
neither verifies its rule nor reports on it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

jax.config.update("jax_enable_x64", True)

WEEKS, PEOPLE, BEDS, MOST, DISPERSION = 26, 1e6, 1000, 0.8, 20
SEARCHED, MATCHED, ROUNDS = 2048, 20_000, 3
RISK = 0.047  # what epiplan aims at, so that 5% can be confirmed
TERMS = 9
# In these units the Hessian is near the identity that SLSQP starts from: the best of those tried.
COST_UNIT, BASELINE_UNIT, WEIGHT_UNIT = 10.0, 0.5, 0.2


def epidemics(count, seed):
    """The inputs, and each report's gamma factor and normal score."""
    generator = np.random.default_rng(seed)
    inputs = (
        generator.uniform(1.6, 2.6, count),
        generator.lognormal(np.log(0.02), 0.25, count),
        generator.uniform(0.7, 1, count),
        generator.lognormal(np.log(200), 0.7, count),
    )
    factors = generator.gamma(DISPERSION, 1 / DISPERSION, (WEEKS, count))
    return inputs, (factors, generator.standard_normal((WEEKS, count)))


def simulate(x, inputs, noise):
    """Each epidemic's cost and peak."""
    r0, severity, effect, seed = inputs
    baseline, weights = BASELINE_UNIT * x[:WEEKS], WEIGHT_UNIT * x[WEEKS:]

    def rates(state, beta):
        s, e, i, w, h, _ = state
        infection, worsening = beta * s * i, severity * i / 5
        changes = -infection, infection - e / 3, e / 3 - i / 5, worsening - w / 4, w / 4 - h / 9
        return (*changes, w / 4)

    def week(carried, known):
        state, peak, (last, second, third), level, total = carried
        k, base, factor, score = known
        size, before, earlier = (jnp.log1p(y) for y in (last, second, third))
        early, late = jnp.exp(-k / 3), jnp.exp((k - WEEKS) / 4)
        terms = [(size - 4.5) * (k > 0), 3 * (size - before) * (k > 1)]
        terms += [3 * (before - earlier) * (k > 2), 3 * level - 1, last / 300 - 1, total / 5000 - 1]
        terms += [early * (size - 2) * (k > 0), 3 * early * terms[1], late * terms[0]]
        level = jnp.clip(base + sum(w * y for w, y in zip(weights, terms, strict=True)), 0, MOST)
        beta = r0 / 5 * (1 - effect * level) / PEOPLE

        def day(carried, _):
            state, peak = carried
            middle = [y + dy / 2 for y, dy in zip(state, rates(state, beta), strict=True)]
            state = tuple(y + dy for y, dy in zip(state, rates(middle, beta), strict=True))
            return (state, jnp.maximum(peak, state[4])), None

        (state, peak), _ = jax.lax.scan(day, ((*state[:5], 0 * seed), peak), length=7)
        mean = state[5] * factor
        report = jnp.maximum(mean + score * jnp.sqrt(mean + 1e-9), 0)
        return (state, peak, (report, last, second), level, total + report), 7 * level**2

    zero = 0 * seed
    first = (PEOPLE - 2 * seed, seed, seed, zero, zero, zero), zero, (zero,) * 3, zero, zero
    (_, peak, *_), costs = jax.lax.scan(week, first, (jnp.arange(WEEKS), baseline, *noise))
    return costs.sum(axis=0), peak


def solve(seed=0):
    """The rule's cost and risk on the larger sample."""
    few, many = epidemics(SEARCHED, 2 * seed), epidemics(MATCHED, 2 * seed + 1)
    # The quantile is a weighted mean of the order statistics around it.
    edges = special.ndtr((np.linspace(0, 1, SEARCHED + 1) - (1 - RISK)) / (0.3 * RISK))
    kernel = np.diff(edges) / edges[-1]

    def smooth(x, sample):
        costs, peaks = simulate(x, *sample)
        return jnp.array([costs.mean() / COST_UNIT, -kernel @ jnp.sort(jnp.log(peaks / BEDS))])

    few, many = jax.device_put((few, many))
    values, jacobian = (remembering(jax.jit(f), few) for f in (smooth, jax.jacrev(smooth)))
    measure = jax.jit(simulate)
    x, shift = np.r_[np.full(WEEKS, 0.5 / BASELINE_UNIT), np.zeros(TERMS)], 0.0
    for turn in range(ROUNDS):
        x = optimize.minimize(
            lambda x: values(x)[0],
            x,
            jac=lambda x: jacobian(x)[0].copy(),
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x, shift=shift: values(x)[1:] - shift,
                "jac": lambda x: jacobian(x)[1:],
            },
            options={"ftol": 1e-3, "maxiter": 20 if turn else 100},
        ).x
        costs, peaks = map(np.asarray, measure(x, *many))
        shift += np.log(np.quantile(peaks, 1 - RISK) / BEDS)
    return float(costs.mean()), float(np.mean(peaks > BEDS))


def remembering(function, sample):
    """SLSQP asks for the cost and for the limit apart, at the same point."""
    last = {}

    def at(x):
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = np.asarray(function(x, sample))
        return last[key]

    return at


if __name__ == "__main__":
    print(*solve())
