"""What a tuned loop must do, for ``soft=`` and ``hard=`` of `tune`.

A goal's value is 1 when it is just met, and smaller is better. Signals go by name, inner ones too,
and "e" stands for e[0], e[1] and so on. An input that is not one of the loop's is added at that
signal. A mode that a goal does not excite or does not see does not count against it.

Every goal takes ``opened=[...]``, the signals that are cut while it is judged, and
``models=[...]``, the places in a list of models of those that it is for.
"""

from ctrlbmi.goals.gain import Gain
from ctrlbmi.goals.loop_shape import LoopShape
from ctrlbmi.goals.margins import Margins
from ctrlbmi.goals.peak import Peak
from ctrlbmi.goals.poles import Poles
from ctrlbmi.goals.sensitivity import Sensitivity
from ctrlbmi.goals.step import Step
from ctrlbmi.goals.variance import Variance

__all__ = ["Gain", "LoopShape", "Margins", "Peak", "Poles", "Sensitivity", "Step", "Variance"]
