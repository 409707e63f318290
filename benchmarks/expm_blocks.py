"""What a JAX user would write: the same downward pass, with `expm` for each step's block."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm


def cost(model):
    steps, costs, rate = model.speed.steps(), model.costs, model.arrival_rate
    tau, generator, level = model.jobs.initial, model.jobs.generator, model.wake_threshold
    n, ones = len(tau), jnp.ones(len(tau))
    ends = jnp.sort(jnp.append(steps.edges, level))
    speeds = jnp.asarray(steps.speeds)[jnp.searchsorted(steps.edges, ends)]
    slope = jnp.array([0.0, 1.0, 0.0])

    def weights(x, speed):
        return jnp.stack([1.0, x, costs.active * speed**2])

    def down(carry, step):
        # Going down a step, (integral of c, h, w, w') follows one linear equation.
        (h, kept, integral), (end, width, speed) = carry, step
        block = jnp.zeros((n + 3, n + 3)).at[1 : n + 1, 1 : n + 1].set(generator)
        block = block.at[: n + 1, 1 : n + 2].add(jnp.append(rate * tau, 1) / speed)
        state = jnp.vstack([jnp.zeros(3), h, weights(end, speed), slope])
        state = expm(block.at[n + 1, n + 2].set(-1) * width) @ state
        kept, integral = jnp.where(end == level, h, kept), integral + (end <= level) * state[0]
        return (state[1 : n + 1], kept, integral), None

    top = steps.speeds[-1]
    inverse = jnp.linalg.inv(-generator - rate / top * jnp.outer(ones, tau))
    v = inverse @ ones / top
    h = jnp.outer(v, weights(ends[-1], top)) + jnp.outer(inverse @ v, slope)
    items = ends, jnp.diff(ends, prepend=0.0), speeds
    _, h, integral = jax.lax.scan(down, (h, h, jnp.zeros(3)), items, reverse=True)[0]

    exits = -generator @ ones
    renewal = jnp.eye(n + 2, k=1).at[:n].set(0).at[:n, n].set(exits)
    found = tau @ expm(renewal.at[:n, :n].set(generator + jnp.outer(exits, tau)) * level)[:n]
    time, area, energy = integral + found[:n] @ h
    asleep, area = (1 + found[n]) / rate, area + (level * found[n] - found[n + 1]) / rate
    return (costs.holding * area + energy + costs.idle * asleep + costs.switching) / (time + asleep)
