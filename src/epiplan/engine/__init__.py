"""A model's dynamics as compiled kernels: integrate an ensemble, and differentiate it."""

from epiplan.engine.codegen.blocks import Pointwise
from epiplan.engine.codegen.native import forget_kernels
from epiplan.engine.ode.ensemble import Ensemble, WeightedSums
from epiplan.engine.ode.loop import Loop
from epiplan.engine.ode.mesh import Mesh, subdivide
from epiplan.engine.ode.peaks import smooth_max
from epiplan.engine.ode.stepping import IntegrationError, refine
from epiplan.engine.ode.system import System, column, depends
from epiplan.engine.steering import Steering, Update
from epiplan.engine.stepper import Stepper
from epiplan.engine.threads import consume_beside, in_parallel, sole_use_of_cores, thread_count
from epiplan.model.model import forcing_values
