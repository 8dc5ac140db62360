from . import builders as builders, examples as examples, goals as goals
from .analysis.margins import Margins as Margins, margins as margins
from .analysis.robust.public import stability_margin as stability_margin, worst_case as worst_case
from .analysis.robust.results import StabilityMargin as StabilityMargin, WorstCase as WorstCase
from .analysis.verification import (
    Verification as Verification,
    h2_norm as h2_norm,
    hinf_norm as hinf_norm,
    verify as verify,
)
from .core.bmi.public import BMI as BMI
from .core.bmi.solution import Solution as Solution
from .core.modeling.cvxpy_method import strict as strict
from .core.modeling.solve import solve as solve
from .files.designs import load_design as load_design
from .files.plants import load as load
from .models.diagrams.free_blocks import (
    Tunable as Tunable,
    UncertainDynamics as UncertainDynamics,
)
from .models.diagrams.functions import (
    delay as delay,
    feedback as feedback,
    interconnect as interconnect,
    ss as ss,
    tf as tf,
)
from .models.diagrams.model import Model as Model
from .models.parameters import Parameter as Parameter, Uncertain as Uncertain
from .models.plant import Plant as Plant
from .problem.blocks.structures import (
    PI as PI,
    PID as PID,
    FixedOrder as FixedOrder,
    Form as Form,
    LeadLag as LeadLag,
    P as P,
)
from .problem.limits import Limit as Limit
from .runtime.errors import (
    DesignError as DesignError,
    InfeasibleError as InfeasibleError,
    InputError as InputError,
    NotFoundError as NotFoundError,
)
from .runtime.status import Status as Status
from .synthesis.codesign import codesign as codesign
from .synthesis.design import Design as Design
from .synthesis.functions import h2syn as h2syn, hinfsyn as hinfsyn, stabilize as stabilize
from .synthesis.loop_shaping import ncfsyn as ncfsyn
from .synthesis.lpv import (
    lpv_margin as lpv_margin,
    lpv_stability as lpv_stability,
)
from .synthesis.lpv_growth import lpv_growth as lpv_growth
from .synthesis.lpv_results import LpvGrowth as LpvGrowth, LpvResult as LpvResult
from .synthesis.lpvsyn import lpvsyn as lpvsyn
from .synthesis.mixed import makeweight as makeweight, mixsyn as mixsyn
from .synthesis.mu import musyn as musyn
from .synthesis.orders import OrderSweep as OrderSweep, order_sweep as order_sweep
from .synthesis.pid import pidtune as pidtune
from .synthesis.scheduled_design import ScheduledDesign as ScheduledDesign
from .synthesis.tune import tune as tune

__version__: str
