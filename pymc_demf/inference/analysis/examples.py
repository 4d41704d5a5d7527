"""Example values of a graph's variables, which give its constants and the shapes of the rest."""

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_demf.ops.compat import is_random
from pymc_demf.ops.interpreter.interpreted import Interpreted, simplified
from pymc_demf.ops.interpreter.nodes import perform


class Examples:
    """The values of a graph's variables when its free inputs have the values `inputs`.

    They are computed on demand, and kept.
    """

    def __init__(self, inputs: dict[Variable, np.ndarray]) -> None:
        self._inputs, self._values = inputs, inputs.copy()
        self._shapes: dict[Variable, tuple[int, ...]] = {}

    def value(self, variable: Variable) -> np.ndarray:
        """Return the example value of `variable`, which is its true one if only data affect it."""
        waiting = [variable]
        while waiting:
            x = waiting[-1]
            if x in self._values:
                waiting.pop()
            elif x.owner is None:
                self._values[x] = x.data if isinstance(x, Constant) else x.get_value()
            elif isinstance(x.owner.op, Shape | Shape_i):
                shape = np.array(self.shape(x.owner.inputs[0]), np.int64)
                self._values[x] = np.asarray(shape[getattr(x.owner.op, "i", ...)])
            elif unknown := [y for y in x.owner.inputs if y not in self._values]:
                waiting += unknown
            else:
                with np.errstate(all="ignore"):
                    outputs = perform(x.owner, [self._values[y] for y in x.owner.inputs])
                self._values |= dict(zip(x.owner.outputs, outputs, strict=True))
        return self._values[variable]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of `variable`, without computing its value where that can be avoided."""
        waiting = [variable]
        while waiting:
            x = waiting[-1]
            op = x.owner.op if x.owner else None
            if x in self._shapes:
                waiting.pop()
            elif None not in x.type.shape:
                self._shapes[x] = tuple(map(int, x.type.shape))
            elif is_random(x) and x not in self._values:
                function = Interpreted(list(self._inputs), simplified([x.shape]).copy)
                self._shapes[x] = tuple(map(int, function(*self._inputs.values())[0]))
            elif x in self._values or not isinstance(op, Elemwise | DimShuffle | CheckAndRaise):
                self._shapes[x] = np.shape(self.value(x))
            elif unknown := [y for y in x.owner.inputs if y.ndim and y not in self._shapes]:
                waiting += unknown
            elif isinstance(op, DimShuffle):
                old = self._shapes[x.owner.inputs[0]]
                self._shapes[x] = tuple(1 if i == "x" else old[i] for i in op.new_order)
            else:
                shapes = (self._shapes[y] for y in x.owner.inputs if y.ndim)
                self._shapes[x] = np.broadcast_shapes(*shapes)
        return self._shapes[variable]
