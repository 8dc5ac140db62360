"""Plants as matrix inequalities, each with the way back to a controller.

A builder returns a `Formulation`: solve its ``bmi`` in any way, and pass the answer to its
``controller``. Unlike a design function, a builder neither scales the plant nor verifies the
result; use ``cb.verify`` for that.
"""

from ctrlbmi.builders.formulation import Formulation, full_order, output_feedback, reciprocal
from ctrlbmi.builders.robust_formulation import robust_output_feedback

__all__ = ["Formulation", "full_order", "output_feedback", "reciprocal", "robust_output_feedback"]
