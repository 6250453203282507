"""Simulating many samples: against scipy, against the core's peak, and in constant memory."""

import tempfile

import casadi as ca
import numpy as np

import epiplan as ep
from benchmarks import peers
from benchmarks.timing import header, in_new_process, row, timed, using_threads
from epiplan.engine.codegen.builder import LANES, Builder
from epiplan.engine.codegen.native import Kernel, address
from epiplan.model import build_model
from epiplan.simulation.accuracy import time_tolerance
from epiplan.simulation.simulator import Simulator, pilot_samples

_ARITHMETIC = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_TWICE)


def peak_flops():
    """Of one core, on independent fused multiply-adds held in registers."""
    code, chains, turns = Builder("peak"), 12, 20_000_000
    memory, vector = code.pointer("memory"), code.doubles
    factor = code.read(memory).name
    code.statement("br label %start\nstart:\nbr label %turn\nturn:")
    code.statement("%i = phi i64 [0, %start], [%j, %turn]")
    for k in range(chains):
        code.statement(f"%old{k} = phi {vector} [splat (double {k}.0), %start], [%new{k}, %turn]")
    for k in range(chains):
        code.statement(f"%product{k} = fmul contract {vector} %old{k}, {factor}")
        code.statement(f"%new{k} = fadd contract {vector} %product{k}, {factor}")
    code.statement(f"%j = add i64 %i, 1\n%more = icmp slt i64 %j, {turns}")
    code.statement("br i1 %more, label %turn, label %done\ndone:")
    for k in range(chains):
        code.statement(f"store {vector} %new{k}, ptr {code.at(memory, k + 1, LANES)}, align 8")
    kernel, values = Kernel(code), np.full((chains + 1) * LANES, 0.5)
    return 2 * LANES * chains * turns / timed(lambda: kernel({"memory": address(values)}), 5)[0]


def flops(simulator):
    """For one sample: the rates, less what depends only on parameters, and the stage updates."""
    system = simulator.system
    fixed = ca.vertcat(system.inputs, system.constants)
    function = ca.Function(
        "rate", ca.symvar(rate := ca.extract_parametric(system.rate, fixed)[0]), [rate]
    )
    count = sum(function.instruction_id(k) in _ARITHMETIC for k in range(function.n_instructions()))
    return (count + 4 * system.states.numel()) * 4 * simulator.mesh.substeps.sum()


def against_solve_ivp():
    model = build_model(ep.example("covid-vaccination"))
    plan, count = np.full(peers.DAYS, 0.01), 400_000
    samples = model.inputs.sample(count, np.random.default_rng(0))
    by_name = dict(zip(model.inputs.names, samples[:, :40], strict=True))
    few = np.array([by_name[name] for name in ("theta", "kappa_s", "kappa_a")])
    exact = peers.scipy_paths(few, plan, 1e-12, "DOP853")

    def error(paths):
        return float((np.abs(paths - exact) / np.abs(exact).max(axis=0)).max())

    outputs = [model.outputs[name] for name in ("S", "E", "Is", "Ia", "cost")]
    simulator = Simulator(
        model, outputs, plan[:, None], pilot_samples(model), tolerance=time_tolerance(sampled=True)
    )
    own_error = error(simulator(samples[:, :40]))
    speeds = {}
    for threads in (1, 2):
        with using_threads(threads):
            speeds[threads] = count / timed(lambda: sum(1 for _ in simulator.chunks(samples)), 3)[0]

    loops = {}
    for method in ("RK45", "DOP853", "LSODA"):
        # The loosest tolerance that comes within twice epiplan's error.
        for tolerance in 10 ** np.arange(-3, -10, -0.5):
            seconds, paths = timed(lambda m=method, t=tolerance: peers.scipy_paths(few, plan, t, m))
            if error(paths) <= 2 * own_error:
                break
        loops[method] = 40 / seconds, error(paths)
    fastest = max(speed for speed, _ in loops.values())
    header("Simulator", "Paths a second", "Times the fastest loop", "Error")
    for threads, speed in speeds.items():
        row(
            f"epiplan, {threads} thread{'s' * (threads > 1)}",
            round(speed),
            round(speed / fastest),
            own_error,
        )
    for method, (speed, loop_error) in loops.items():
        row(f"solve_ivp loop, {method}", round(speed), speed / fastest, loop_error)
    achieved, peak = flops(simulator) * speeds[1], peak_flops()
    share = f"{achieved / peak:.0%} of its peak"
    print(f"\nOne core: {achieved / 1e9:.1f} of {peak / 1e9:.1f} Gflop/s, {share}.")


def verification_memory():
    header("Samples", "Seconds", "Peak memory, MB")
    for samples in (100_000, 1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            options = [
                "--no-report",
                "-o",
                f"{folder}/result",
                "--set",
                f"solver.samples={samples}",
            ]
            seconds, peak = in_new_process("-m", "epiplan", "optimize", "covid-testing", *options)
        row(f"{samples:,}", seconds, round(peak))
