"""The design functions."""

from typing import Any, Unpack

from ctrlbmi.synthesis.design import Design
from ctrlbmi.synthesis.keywords import LoopKeywords, NormKeywords, with_keywords
from ctrlbmi.synthesis.solving import synthesize


@with_keywords
def hinfsyn(
    plant: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    **options: Unpack[NormKeywords],
) -> Design:
    """Find a controller, u = +K y, that minimizes the H-infinity norm from w to z.

    Parameters
    ----------
    plant : Plant, system, or a list of them
        With a list, one controller minimizes the worst norm.
    nmeas, ncon : int, optional
        For a system: how many of its last outputs are measured, and last inputs are controls.
    order : int, optional
        The controller's states; 0 is a static gain, and the default is the plant's order, less
        any states that the controller does not need.
    mask : array_like, optional
        A row for each control and a column for each measurement. ``mask[i, j] = 0`` forces
        K_ij(s) = 0.
    bounds : (lower, upper), optional
        On every entry of the controller's matrices, or on a structure's gains.
    structure : optional
        `P`, `PI`, `PID`, `LeadLag`, `FixedOrder` or `Form`.
    decay, damping, max_pole : float, optional
        Every closed-loop pole has at least this decay rate and damping ratio, and at most this
        magnitude. In discrete time they apply to ``log(z) / dt``.
    limits : list of Limit, optional
        H2 or H-infinity limits on channels.
    inputs, outputs : names or numbers, optional
        The disturbances and errors that the objective is about; by default all.
    method : str
        "auto" is "riccati" at full order and otherwise "nonsmooth". "global" proves how good a
        static gain, `P`, `PI`, `PID` or `LeadLag` is within its ranges. The others are "lmi",
        "reciprocal", "cone-complementarity", "alternating", "local", "undx", "undx-lmi",
        "tuan-apkarian" and "fukuda-kojima".
    tol : float
        Relative suboptimality: accept a norm up to (1 + tol) times the best that is found, to
        avoid very high gains. The gaps say how near the optimum that has to be.
    digits : int, optional
        The most significant digits that the controller's entries may need; see `Design`. Norm is
        given up for that if it must be.
    abs_gap, rel_gap : float, optional
        The design is "optimal", and a global search stops, when either is met. With neither
        given, `rel_gap` is 0.01.
    initial : system, gain, Design or dict, optional
        A start for the search: a controller, or a structure's parameters by name.
    starts : int, optional
        How many independent searches to run, each from random starting points of its own. The best
        result is returned, and they stop once no other could gain. By default the method decides.
    time_limit : float or None
        Seconds. At the limit, or on Ctrl-C, the best verified design so far is returned.
    seed : int
        The same seed gives the same design, unless the time limit cuts in.
    n_jobs : int
        Workers, through joblib; -1 is one for each core.
    progress : bool, optional
        Whether to show the bounds as they move; by default, on a terminal or in a notebook.

    Returns
    -------
    Design

    Raises
    ------
    InputError
        If an argument cannot be used.
    InfeasibleError
        If it is proved that no admissible controller exists.
    NotFoundError
        If the search found none.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> design = cb.hinfsyn(cb.examples.two_mass())
    >>> round(design.value, 3), round(design.lower_bound, 3)
    (0.362, 0.361)
    """
    return synthesize("hinf", {"plant": plant, "nmeas": nmeas, "ncon": ncon, **options})


@with_keywords
def h2syn(
    plant: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    **options: Unpack[NormKeywords],
) -> Design:
    """Find a controller, u = +K y, that minimizes the H2 norm from w to z.

    The arguments and errors are those of `hinfsyn`. In continuous time, the controller's
    feedthrough is held to values that keep the norm finite.

    Returns
    -------
    Design

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> plant = cb.Plant(A=0, B1=1, B2=1, C1=[1, 0], C2=1, D12=[0, 1])
    >>> round(cb.h2syn(plant, order=0).value, 2)
    1.0
    """
    return synthesize("h2", {"plant": plant, "nmeas": nmeas, "ncon": ncon, **options})


@with_keywords
def stabilize(
    plant: Any,
    nmeas: int | None = None,
    ncon: int | None = None,
    **options: Unpack[LoopKeywords],
) -> Design:
    """Find a controller, u = +K y, that makes the loop stable.

    The design's value is the spectral abscissa, or in discrete time the spectral radius. The
    arguments and errors are those of `hinfsyn`, but for two.

    Parameters
    ----------
    plant : system, Plant, or a list of them
        For a plain system G, the loop is ``control.feedback(G, K, sign=1)``.
    decay : float or "max"
        The rate at which every mode must decay: poles lie left of ``-decay``, or within the
        radius ``exp(-decay * dt)``. "max" makes it as large as it can be.

    Returns
    -------
    Design

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.stabilize(cb.examples.helicopter(), order=0, decay=0.1).value <= -0.1
    True
    """
    return synthesize("stabilize", {"plant": plant, "nmeas": nmeas, "ncon": ncon, **options})
