import numpy as np
import pytest

from epiplan.engine import Ensemble, Mesh, Stepper, System, refine
from epiplan.model import build_model
from tests.models import generated

DERIVED = {"mixed": "u * X0 * X1 + v^2", "cost": "total(X1^2 + u * X2)", "top": "peak(X2 + u)"}


@pytest.mark.parametrize("stiff", [False, True])
def test_spans_with_own_controls_join_up_to_each_sample_s_whole_path(stiff):
    model, rng = build_model(generated(3, stiff, derived=DERIVED).problem), np.random.default_rng(0)
    system = System.of(model, [model.outputs[name] for name in DERIVED])
    inputs, plans = model.inputs.sample(11, rng), rng.uniform(0.1, 0.6, (8, 2, 11))
    plans[1:3] = plans[0]
    mesh = Mesh.over(system, model.grid, two_sided=True)
    mesh = refine(system, mesh, inputs, plans[..., 0], 1e-4)
    stepper = Stepper(system, mesh)

    middle, early = stepper.advance(stepper.initial(inputs), inputs, plans[0], 0, 3)
    last, late = stepper.advance(middle, inputs, plans[3:], 3, 8)

    for k in (0, 7, 10):
        alone = Ensemble(system, mesh, inputs[:, k : k + 1])
        found = np.concatenate([early, late])[..., k]
        np.testing.assert_allclose(found, alone.outputs(plans[..., k])[..., 0], rtol=1e-9)
        np.testing.assert_allclose(last[:, k], alone.states(plans[..., k])[-1, :, 0], rtol=1e-9)
    with pytest.raises(ValueError, match="no span"):
        stepper.advance(last, inputs, plans[0], 8, 9)
