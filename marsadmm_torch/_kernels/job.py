"""One parameter's work, as the kernels are given it."""

from typing import Any

from .._geometry import Geometry
from .._penalties.terms import Term
from .._records import Coefficients, Measures, Report, Tensors


class Job:
    geometry: Geometry
    terms: list[Term]
    tensors: Tensors
    form: bytes | None  # of its tensors, if the compiled kernel takes it
    estimator: int
    l1_weight: float
    needs_memory: bool  # whether Measures.memory is wanted
    needs_image: bool
    traced: bool  # whether the tensor kernel goes through torch.compile
    careful: bool
    measures: Measures
    coefficients: Coefficients
    report: Report
    progress: Any
