"""Whether a store's numbers are still what a user's own curve gives.

The fingerprint holds such a curve's name, its fields and the steps of the base model. An edit to
its code may change none of those, so finished chunks are computed again and compared.
"""

import hashlib
from collections.abc import Callable

import jax
import numpy as np

from jaxqueue.batch.ends.chunks import Write
from jaxqueue.batch.ends.store import Store
from jaxqueue.batch.ends.store_format import another_sweep
from jaxqueue.batch.kernels.calls import curve_code
from jaxqueue.batch.plan import Plan
from jaxqueue.batch.regions import Region

_SAMPLED_CHUNKS = 16
# Two answers that are each right to nine digits.
_TOLERANCE = 2e-9


def code_attributes(plan: Plan) -> dict[str, str]:
    """A digest of the traced code of the user's curves, if there are any."""
    curves = [curve for axis in plan.axes if axis.name == "speed" for curve in axis.values]
    codes = [code for code in map(curve_code, [plan.model.speed, *curves]) if code]
    digest = hashlib.sha256("".join(codes).encode()).hexdigest()
    return {"curve_code": f"{jax.__version__} {digest}"} if codes else {}


def audit(
    store: Store,
    code: dict[str, str],
    done: list[Region],
    compute: Callable[[list[Region], Write], None],
) -> None:
    """Raise unless the finished chunks can be trusted."""
    then, now = (found.get("curve_code", " ").split(" ") for found in (store.attributes, code))
    if not code or not done or then == now:
        return

    def compare(region: Region, values: dict[str, np.ndarray]) -> None:
        for name, stored in store.read(region).items():
            if not np.allclose(stored, values[name], _TOLERANCE, 1e-300, equal_nan=True):
                raise another_sweep(store.path, f"the speed curve now gives another {name}")

    sampled = np.unique(np.linspace(0, len(done) - 1, _SAMPLED_CHUNKS).round().astype(int))
    compute([done[i] for i in sampled], compare)
    # Under one version of JAX, another digest means that the code has changed. It may have changed
    # for only a few configurations, so no sample will do.
    if then[0] == now[0]:
        compute([done[i] for i in np.setdiff1d(np.arange(len(done)), sampled)], compare)
