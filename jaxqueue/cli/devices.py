from jaxqueue.cli.options import AsJson, Device
from jaxqueue.cli.output import print_json, print_table


def command(as_json: AsJson = False, device: Device = "auto") -> None:
    """What jaxqueue will run on, and why.

    \b
    Example:
      jaxqueue devices --json
    """
    import jax

    from jaxqueue.batch.machine import cpu_cores
    from jaxqueue.programs.devices import INSTALL_GPU, start_devices

    devices, problem = start_devices(device)
    platform = devices[0].platform
    if platform != "cpu":
        reason = "JAX started it."
    elif problem:
        reason = problem
    elif jax.config.values["jax_platforms"]:
        reason = "--device cpu chose it." if device == "cpu" else "JAX_PLATFORMS chose it."
    else:
        reason = "JAX found no GPU."
    facts = {
        "platform": platform,
        "devices": [f"{found.device_kind} {found.id}" for found in devices],
        "cpu_cores": cpu_cores(),
        "jax": jax.__version__,
        "reason": reason,
        "advice": INSTALL_GPU if platform == "cpu" else None,
    }
    if as_json:
        print_json(facts)
    else:
        print_table((name, value) for name, value in facts.items() if value)
