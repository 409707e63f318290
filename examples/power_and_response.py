"""The least power against a limit on the mean response time, for three families of policy.

In each, three speeds and a wake timer are tuned. The crosses are simulations of the tuned policies.
Most of the minute or two that this takes the first time is compilation.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxqueue as jq

base = jq.Model(
    arrival_rate=0.3,
    jobs=jq.PhaseType.exponential(1.0),
    speed=jq.Steps([2, 5], [1.0, 1.5, 2.0]),
    wake_threshold=np.inf,
    costs=jq.Costs(holding=0, active=1.0, idle=0.05, switching=2.0, standby=0.8, waking=1.0),
    wake_time=0.5,
    wake_timer=1.0,
)
SLEEP_DELAYS = {"never sleeps": np.inf, "sleeps after 2 idle seconds": 2.0, "sleeps at once": 0.0}
bounds = {"speeds": (1, 4), "wake_timer": (0, 6)}
limits = {"max_mean_response_time": np.geomspace(0.85, 5, 9)}

families = {name: base.replace(sleep_delay=delay) for name, delay in SLEEP_DELAYS.items()}
curves = {
    name: jq.tune_grid(model, bounds, limits, objective="mean_power", starts=2)
    for name, model in families.items()
}

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
jq.plot(curves, ax=axes)
simulated = []
for name, curve in curves.items():
    for index in (0, 1, 2) if name == "never sleeps" else (0, 3, 6):
        point = curve.isel(max_mean_response_time=index)
        policy = families[name].replace(
            speeds=point.speeds.values, wake_timer=point.wake_timer.item()
        )
        run = jq.simulate(policy, 400_000)
        simulated.append((run.mean_response_time, run.metrics.mean_power))
axes.plot(*np.transpose(simulated), "kx", label="simulated")
axes.legend()
figure.savefig("power_and_response.png", dpi=150)
