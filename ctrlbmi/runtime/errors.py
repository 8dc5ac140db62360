"""The errors that ctrlbmi raises."""


class InputError(ValueError):
    """An argument or a file cannot be used; the message names it and the cause.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.hinf_norm("plant")
    Traceback (most recent call last):
    ctrlbmi.runtime.errors.InputError: sys must be ...
    """


class KeywordError(InputError, TypeError):
    """An unknown keyword: bad input to us, and a ``TypeError`` by Python's convention."""


class DesignError(RuntimeError):
    """No verified controller can be returned.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> issubclass(cb.InfeasibleError, cb.DesignError)
    True
    """


class InfeasibleError(DesignError):
    """It is proved that no admissible controller exists; the message says why.

    Examples
    --------
    >>> import ctrlbmi as cb
    >>> cb.stabilize(([[1.0]], [[0.0]], [[1.0]], [[0.0]]))
    Traceback (most recent call last):
    ctrlbmi.runtime.errors.InfeasibleError: the mode at s = 1 cannot be reached ...
    """


class NotFoundError(DesignError):
    """The search failed, though a controller may exist; the message says how close it came.

    Examples
    --------
    >>> import control, ctrlbmi as cb
    >>> cb.stabilize(control.tf(1, [1, 0, -1]), order=0)
    Traceback (most recent call last):
    ctrlbmi.runtime.errors.NotFoundError: no stabilizing ...
    """
