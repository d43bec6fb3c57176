"""geoopt's `stabilize`."""

from collections.abc import Sequence

import geoopt

from .._geometry import manifold_of
from .._ranks.shards import shared_out
from .._runtime.precision import exact_maths
from .view import View


def stabilize(views: Sequence[View]) -> None:
    with exact_maths():
        for view in views:
            param, manifold = view.param, manifold_of(view.param)
            if type(manifold) is geoopt.Euclidean:
                continue
            gathered = view.gathered()
            x = manifold.projx(gathered.point())
            values = {"master": x}
            if (buffer := gathered.state.get("momentum_buffer")) is not None:
                values["momentum_buffer"] = manifold.proju(x, buffer)
            param.copy_(shared_out(param, x))
            for key in sorted(values.keys() & view.state.keys()):
                view.state[key].copy_(shared_out(param, values[key]))
