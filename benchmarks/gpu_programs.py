"""Compiles for an A100, with no GPU, and prints the compiler's counts as JSON.

It needs JAX's CUDA plugin, so `benchmarks.gpu` runs it in an environment of its own.
"""

import dataclasses
import functools
import json
import time
from pathlib import Path

import jax
import numpy as np

import jaxqueue as jq
from benchmarks.launches import counted
from benchmarks.problems import MODEL
from jaxqueue.batch.kernels import exact
from jaxqueue.exact.solver import Solver

ROWS = 2**15


def programs(rows):
    """By name: a function, and its arguments."""
    curves = dict.fromkeys(("alpha", "r1"), np.ones(rows))
    points = curves | {"wake_threshold": np.ones(rows)}

    def shared(threshold, attempt=0):
        solver = Solver.of(MODEL, varying=curves | {"wake_threshold": np.array([threshold])})
        return dataclasses.replace(solver, method=solver.method.attempts[attempt]), MODEL

    def kernel(program):
        return functools.partial(program.function, count=rows)

    def cost(point):
        return jq.evaluate(MODEL.replace(**point)).cost

    block = curves, jax.eval_shape(kernel(exact._one_pass), *shared(1.0), curves), np.ones(224)
    return {
        "sweep, points": (kernel(exact._whole), (*shared(1.0), points)),
        "sweep, a grid's pass": (kernel(exact._one_pass), (*shared(1.0), curves)),
        "sweep, 224 thresholds on edges": (kernel(exact._after_pass), (*shared(1.0), *block)),
        "sweep, 224 thresholds off edges": (kernel(exact._after_pass), (*shared(1.05), *block)),
        "sweep, points without tables": (kernel(exact._whole), (*shared(1.0, 1), points)),
        "jit(vmap(evaluate))": (jax.vmap(lambda one: jq.evaluate(MODEL.replace(**one))), (points,)),
        "its gradient": (jax.vmap(jax.value_and_grad(cost)), (points,)),
    }


def response_times(rows, side_by_side=True):
    """What a sweep first runs for the mean response time."""
    points = dict.fromkeys(("alpha", "r1", "wake_threshold"), np.ones(rows))
    solver = Solver.of(MODEL, [("mean_response_time", None)], points).attempts[0]
    # A GPU would choose this itself, but the default device here is a CPU.
    responses = dataclasses.replace(solver.responses, side_by_side=side_by_side)
    solver = dataclasses.replace(solver, responses=responses)
    return jax.vmap(lambda one: solver.solve(MODEL.replace(**one))), (points,)


def main():
    from jax.experimental import topologies

    jax.config.update("jax_enable_x64", True)
    jax.devices()
    target = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])

    def on_gpu(leaf):
        return jax.ShapeDtypeStruct(
            np.shape(leaf), getattr(leaf, "dtype", float), sharding=sharding
        )

    def measured(function, arguments, rows=ROWS, turns=0):
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*jax.tree.map(on_gpu, arguments)).compile()
        memory = compiled.memory_analysis()
        size = memory.temp_size_in_bytes + memory.output_size_in_bytes
        return counted(compiled.as_text(), turns)._asdict() | {
            "kb_for_each_row": size / rows / 1e3,
            "compile_seconds": time.perf_counter() - start,
        }

    found = {name: measured(*program) for name, program in programs(ROWS).items()}
    # All the work is in a loop over attempts, of which most models need one.
    few, many = (measured(*response_times(rows), rows, turns=1) for rows in (8, 256))
    ratios = {f"{count}_against_8": many[count] / few[count] for count in ("launches", "waits")}
    found |= {"8 response times": few, "256 response times": many | ratios}
    print(json.dumps(found))


if __name__ == "__main__":
    main()
