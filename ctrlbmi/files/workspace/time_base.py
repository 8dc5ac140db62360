"""Whether matrices are continuous or sampled. A workspace's Ts need not be theirs."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ctrlbmi.files.formats.stored import Contents, Stored, value_of
from ctrlbmi.files.workspace.layouts import CONTINUOUS, LARGEST_COMPARED, SAMPLED
from ctrlbmi.files.workspace.variables import (
    key,
    matrix_or_none,
    named,
    number_or_none,
    read_matrix,
    side_of,
    size_of,
    words_or_none,
)
from ctrlbmi.models.system import describe_time_base, sampling_period
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

PERIODS = ("dt", "ts")
SYNONYMS = (
    *(a + b for a in ("sample", "sampling", "samp") for b in ("time", "period", "interval")),
    *("tsam", "tsamp", "tsample", "tsampling", "timestep", "deltat"),
)
RATES = (
    "fs",
    "fsamp",
    *(a + b for a in ("sample", "sampling") for b in ("rate", "freq", "frequency")),
)
LETTERS = ("h", "t", "ta", "te", "tm", "t0", "period", "step", "stepsize")  # may be anything else
FLAGS = dict.fromkeys(
    ("discrete", "isdiscrete", "discretetime", "isdtime", "isdt", "sampled"), True
)
FLAGS |= dict.fromkeys(("continuous", "iscontinuous", "continuoustime", "isctime", "isct"), False)
WORDED = ("time", "timebase", "domain", "timedomain", "type", "kind", "systemtype", "modeltype")
HOW = "settle it with dt=0 or dt={0} (--dt 0 or --dt {0})"
MOST_COMPARED = 50  # matrices that may be A, sampled


class TimeBase(NamedTuple):
    """`dt` is None if nothing states it. With `is_shown`, other numbers in the file prove it."""

    dt: float | None
    note: str = ""
    is_shown: bool = False


class Other(NamedTuple):
    """An object in the same file, whose time base is certain."""

    name: str
    A: Array
    dt: float


class _Looks(NamedTuple):
    """What the eigenvalues of A suggest. Sampling puts them near one."""

    continuous: bool
    surely_continuous: bool
    sampled: bool


def time_base(
    name: str, A: Array, tag: str, scopes: list[Contents], others: list[Other], used: Iterable[str]
) -> TimeBase:
    """The time base of the matrix `name`, from the variables around it, the nearest scope first.

    `used` are the names in that scope that belong to the model.
    """
    found = _by_precedence(name, A, tag, scopes, others, used)
    if not found.dt or found.note:
        return found
    rivals = [
        each
        for scope in scopes
        for each, period in _periods(scope, tag)
        if found.dt is not True and not np.isclose(period, found.dt, rtol=1e-9, atol=0)
        if key(each) not in LETTERS[1:]
    ]
    if not rivals or any(np.array_equal(other.A, A) for other in others):
        return found
    doubt = f"{name} was given the period {found.dt:g}, and {', '.join(rivals)} passed over"
    return found._replace(note=f"{doubt}; {HOW.format('PERIOD')}")


def _by_precedence(
    name: str, A: Array, tag: str, scopes: list[Contents], others: list[Other], used: Iterable[str]
) -> TimeBase:
    if own := _own_period(A, tag, scopes[0]):
        return TimeBase(own, is_shown=True)
    scope = next((each for each in scopes if named(each, (*PERIODS, *SYNONYMS, *FLAGS))), scopes[0])
    looks, periods = _looks(A), dict(_periods(scope))
    if shown := _shown(name, A, looks, scopes[0], others, list(periods.values())):
        return shown
    flag_name, flag = _flag(scope) or _flag(scopes[0]) or ("", None)
    if flag is False or (flag is None and tag in CONTINUOUS and looks.continuous and periods):
        passed = [x for x in periods if key(x) in PERIODS]
        reason = f"{name} was taken as continuous, and {', '.join(passed)} passed over"
        return TimeBase(0, reason if passed else "", flag is False)
    source, dt, note = _stated(scope)
    if dt == 0 and not flag:
        return TimeBase(0, note)
    if not dt:
        source, dt = _other_name(periods)
    advice = HOW.format(f"{dt:.12g}" if dt and dt is not True else "PERIOD")
    if flag or (tag in SAMPLED and not looks.surely_continuous and (dt or looks.sampled)):
        doubt = f"{flag_name} makes {name} discrete, though it looks continuous; {advice}"
        if not looks.surely_continuous:
            doubt = f"{source} was taken as the period" if key(source) in LETTERS + RATES else note
        return TimeBase(dt or True, doubt, not looks.continuous)
    if not dt:
        doubt = f"{name} looks sampled, but no period was found, so it was taken as continuous"
        if tag in SAMPLED and not (looks.sampled or looks.surely_continuous):
            doubt = f"{name} is named as if sampled, but no period is beside it"
            return TimeBase(None, f"{doubt}, so it was taken as continuous; {advice}")
        return TimeBase(None, f"{doubt}; {advice}" if looks.sampled else note)
    found, doubt = _weighed(name, looks, source, dt, bool(tag), is_workspace(scope, used))
    return TimeBase(found, f"{doubt}; {advice}" if doubt else note)


def _own_period(A: Array, tag: str, scope: Contents) -> float | None:
    """For a set such as Ad: the period at which it is the plain A sampled, or one with its tag."""
    if not tag or _looks(A).continuous:
        return None
    periods = dict(_periods(scope, tag))
    plain = (
        matrix_or_none(scope["A"])
        if side_of(scope.get("A")) == len(A) <= LARGEST_COMPARED
        else None
    )
    for period in list(periods.values())[:5] if plain is not None else ():
        if plain is not None and _is_among(A, _sampled(plain.reshape(A.shape), period)):
            return period
    return next((periods[x] for x in periods if key(x) in {k + tag for k in PERIODS}), None)


def stated_period(scopes: list[Contents]) -> float | None:
    """The period in dt or Ts, taken at its word."""
    return next((dt for scope in scopes if (dt := _stated(scope)[1]) is not None), None)


def is_workspace(scope: Contents, used: Iterable[str]) -> bool:
    """Whether a binary file holds numbers other than a model's, as a saved workspace does."""
    known = {*map(key, used), *PERIODS, "nmeas", "ncon", "ncont", "d", "d22"}
    return any(
        isinstance(x, Stored) and x.is_numeric and x.shape is not None and key(name) not in known
        for name, x in scope.items()
    )


def _shown(
    name: str, A: Array, looks: _Looks, scope: Contents, others: list[Other], periods: list[float]
) -> TimeBase | None:
    """The time base, if an object has the same A, or the file holds A sampled."""
    for other in others:
        if np.array_equal(other.A, A):
            doubt = f"{name} looks sampled, but was taken as continuous, as {other.name} is"
            return TimeBase(other.dt, doubt if looks.sampled and not other.dt else "", True)
    if twin := _sampled_twin(name, A, scope, others, periods):
        return TimeBase(0, f"{name} is continuous, and {twin} is {name} sampled", True)
    for each in named(scope, [key(name) + tag for tag in SAMPLED]) if looks.continuous else ():
        M = matrix_or_none(scope[each]) if side_of(scope[each]) == len(A) else None
        if M is not None and _looks(M.reshape(A.shape)).sampled:
            note = f"{name} was taken as continuous, and {each} as {name} sampled"
            return TimeBase(0, note, True)
    return None


def _weighed(
    name: str, looks: _Looks, source: str, dt: float, is_tagged: bool, is_crowded: bool
) -> tuple[float | None, str]:
    """Whether the variable `source` is the period, and the doubt that remains."""
    taken = f"was taken as {describe_time_base(dt)}, because of {source}"
    refused = f"was taken as continuous, and {source} passed over"
    if key(source) in PERIODS:
        is_loose = is_tagged or source.replace("_", "") == "ts"  # often a settling time
        if (looks.continuous and is_loose) or (looks.surely_continuous and is_crowded):
            return 0, f"{name} looks continuous, so it {refused}"
        if looks.continuous:
            return dt, f"{name} looks continuous, but {taken}"
        return dt, f"{name} {taken}" if is_crowded and not looks.sampled else ""
    if key(source) in SYNONYMS:
        if looks.continuous:
            return None, f"{name} looks continuous, so it {refused}"
        return dt, "" if looks.sampled else f"{name} {taken}"
    if looks.sampled:
        return dt, f"{name} looks sampled, so it {taken}"
    return None, "" if looks.surely_continuous else f"{name} {refused}"


def _looks(A: Array) -> _Looks:
    n = len(A)
    if not n:
        return _Looks(False, False, False)
    mean = np.sum(A.diagonal() / n)
    poles = np.linalg.eigvals(A) if n <= LARGEST_COMPARED else A.diagonal()
    radius = abs(poles).max()
    is_stable = poles.real.max() <= 1e-9 * radius
    return _Looks(
        bool(mean <= 0 or radius > 3),
        bool((is_stable and radius > 1 + 1e-6) or (mean <= 0 and radius > 5)),
        bool(mean > 0.3 and radius < 1.5 and poles.real.min() > -0.1 and (n > 1 or 0.5 < mean < 1)),
    )


def _periods(scope: Contents, tag: str = "") -> Iterator[tuple[str, float]]:
    """Every positive number whose name could mean a period or a rate, the likeliest first."""
    for keys in (
        [k + tag for k in PERIODS if tag],
        PERIODS,
        SYNONYMS,
        RATES,
        *([letter] for letter in LETTERS),
    ):
        for name in named(scope, keys):
            if (value := number_or_none(scope[name])) is not None and value > 1e-300:
                yield name, 1 / value if keys is RATES else value


def _stated(scope: Contents) -> tuple[str, float | None, str]:
    """The name and the value of dt or Ts, and what was passed over."""
    names = [name for name in named(scope, PERIODS) if size_of(scope[name]) != 0]
    exact = [name for name in names if name in ("dt", "Ts")]
    found, note = {}, ""
    for name in exact or names:
        size = size_of(variable := scope[name])
        is_clutter = isinstance(variable, Stored) and -1 != (number_or_none(variable) or 0) < 0
        if name in exact and not is_clutter and (size in (None, 1) or isinstance(variable, list)):
            if read_matrix(name, variable).size != 1:
                raise InputError(f"{name} must be one number")
        elif (value := number_or_none(variable)) is None or -1 != value < 0:
            note = f"{name} is not a period, and was passed over" if name in exact else note
            continue
        if (value := number_or_none(variable)) is not None:
            is_true = value == 1 and np.asarray(value_of(variable)).dtype == bool
            found[name] = sampling_period(True if is_true or value == -1 else value)
    if len(set(found.values())) > 1:
        raise InputError(
            f"{' and '.join(sorted(found, key=key))} differ; give the sampling period as dt=... "
            "(--dt), or 0 for continuous time"
        )
    source = next(iter(found), "")
    return source, found.get(source), note


def _other_name(periods: dict[str, float]) -> tuple[str, float | None]:
    """The likeliest period under another name. Of several letters, the least is no duration."""
    named_well = [name for name in periods if key(name) not in LETTERS]
    name = next(iter(named_well), None) or min(periods, key=periods.__getitem__, default="")
    return name, periods.get(name)


def _flag(scope: Contents) -> tuple[str, bool] | None:
    """A variable that says in so many words whether the model is discrete."""
    for name in named(scope, (*FLAGS, *WORDED)):
        word = key("".join(words_or_none(scope[name]) or ()))
        if key(name) in FLAGS:
            value = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(
                word, number_or_none(scope[name])
            )
            if value in (0, 1):
                return name, bool(value) == FLAGS[key(name)]
        elif word.startswith(("discrete", "sampled", "continuous")):
            return name, not word.startswith("continuous")
    return None


def _sampled_twin(
    name: str, A: Array, scope: Contents, others: list[Other], periods: Iterable[float]
) -> str | None:
    """A matrix or an object that is A sampled: with a hold, or by Euler's or Tustin's rule."""
    n, lengths = len(A), list(dict.fromkeys(periods))[:5]
    if not 0 < n <= LARGEST_COMPARED:
        return None
    for other in others:
        if other.dt and other.A.shape == A.shape and _is_among(other.A, _sampled(A, other.dt)):
            return other.name
    images = [image for length in lengths for image in _sampled(A, length)]
    sized = (x for x, v in scope.items() if getattr(v, "shape", ()) is not None or x[0] == "A")
    square = [x for x in sized if x != name and side_of(scope[x]) == n] if images else []
    for each in square[:MOST_COMPARED]:
        M = matrix_or_none(scope[each]) if n > 1 or each[0] == "A" else None
        if M is not None and _is_among(M.reshape(n, n), images):
            return each
    return None


def _sampled(A: Array, dt: float) -> list[Array]:
    I, step = np.eye(len(A)), A * float(dt)
    with np.errstate(all="ignore"):
        if not abs(step).max() < 1e12:
            return []
        return [expm(step), I + step, np.linalg.lstsq(I - step / 2, I + step / 2)[0]]


def _is_among(M: Array, images: list[Array]) -> bool:
    """To within a hundredth of the change in one period, as printed matrices are."""
    change = min(abs(M - np.eye(len(M))).max(), abs(M).max())
    return any(abs(M - image).max() < 0.01 * change for image in images)
