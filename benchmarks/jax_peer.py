"""covid-vaccination on 27 nodes in JAX, the fastest peer: python benchmarks/jax_peer.py

Runge-Kutta steps under `lax.scan`, a compiled Jacobian, and scipy's SLSQP. It is scaled, takes one
step a day and leaves out the compartments that do not matter. It imports nothing of epiplan's, so
that its whole process can be timed. It neither verifies its plan nor reports on it.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

jax.config.update("jax_enable_x64", True)

DAYS, MAX_RATE, SUPPLY, MAX_VARIANCE = 180, 0.035, 0.015, 1e-4
INITIAL = np.array([0.84908, 0.00102, 0.0002, 0.0008, 0.0])  # S, E, Is, Ia, cost
# In this unit the Hessian is near the identity that SLSQP starts from: the best of those tried.
COST_UNIT = 2 * MAX_RATE**2


def cubature(points):
    k = np.arange(points)
    jacobi = np.diag(2.0 * k + 3500) + np.diag(np.sqrt(k[1:] * (k[1:] + 3499.0)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    rules = [(nodes * 0.001, vectors[0] ** 2)]
    for a, b in ((160, 10), (160, 160)):
        nodes, weights = special.roots_jacobi(points, b - 1, a - 1)
        rules.append(((nodes + 1) / 2, weights / weights.sum()))
    nodes = np.array(list(itertools.product(*(rule[0] for rule in rules)))).T
    return nodes, np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)


def build(points=3):
    """The cost and each row's room, and their Jacobian. They compile when first called."""
    (theta, kappa_s, kappa_a), weights = cubature(points)

    def rates(x, v):
        S, E, Is, Ia, _ = x
        infection = theta / 2.3 * (Is + Ia) * S
        return (
            -infection - 0.95 * v * S,
            infection - E / 5.2,
            0.2 / 5.2 * E - (kappa_s + 1 / 2.3) * Is,
            0.8 / 5.2 * E - (kappa_a + 1 / 2.3) * Ia,
            0.01 * (Is + Ia) + v**2,
        )

    def day(x, v):
        k1 = jnp.stack(rates(x, v))
        k2 = jnp.stack(rates(x + k1 / 2, v))
        k3 = jnp.stack(rates(x + k2 / 2, v))
        k4 = jnp.stack(rates(x + k3, v))
        x = x + (k1 + 2 * k2 + 2 * k3 + k4) / 6
        mean = x[0] @ weights
        return x, (mean, (x[0] - mean) ** 2 @ weights)

    def values(share):
        v = MAX_RATE * share
        last, (mean, variance) = jax.lax.scan(day, np.outer(INITIAL, np.ones(weights.size)), v)
        average = last[4] @ weights
        cost = average + jnp.sqrt((last[4] - average) ** 2 @ weights)
        # S only falls, so the supply can bind only at the start of a day.
        doses = v * jnp.append(INITIAL[0], mean[:-1])
        return jnp.hstack([cost / COST_UNIT, 1 - doses / SUPPLY, 1 - variance / MAX_VARIANCE])

    return jax.jit(values), jax.jit(jax.jacfwd(values))


def remembering(function):
    """SLSQP asks for the cost and for the rows apart, at the same point."""
    last = {}

    def at(x):
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = np.asarray(function(x))
        return last[key]

    return at


def solve(compiled):
    values, jacobian = map(remembering, compiled)
    found = optimize.minimize(
        lambda x: values(x)[0],
        np.full(DAYS, 0.25),
        jac=lambda x: jacobian(x)[0].copy(),
        method="SLSQP",
        bounds=[(0, 1)] * DAYS,
        constraints={
            "type": "ineq",
            "fun": lambda x: values(x)[1:],
            "jac": lambda x: jacobian(x)[1:],
        },
        options={"ftol": 1e-5},
    )
    if not found.success:
        raise RuntimeError(found.message)
    return float(found.fun) * COST_UNIT


if __name__ == "__main__":
    print(solve(build()))
