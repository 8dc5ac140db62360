"""An impulse response as the step response of another system, and the impulses that it holds."""

from flint import fmpq, fmpq_mat

from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.frequency.expansion import connected_part, expanded, on_states
from ctrlbmi.proofs.rational import Rational, joined, selection


def differentiated(loop: Delayed) -> Delayed:
    """A system whose step response is the impulse response, less the impulses in it.

    A sampled impulse has height 1 / dt.
    """
    (A, B, C, D), n = loop.system, loop.system.order
    if loop.dt:  # one more state holds the last input
        B, D, one = B / rational(loop.dt), D / rational(loop.dt), fmpq_mat([[1]])
        A = joined([[A, -B], [fmpq_mat(1, n), 0 * one]])
        system = Rational(A, joined([[B], [one]]), joined([[C, -D]]), D)
        return Delayed(system, (*loop.delays, 0), loop.dt)
    # Copies of the delays carry the impulses, integrated, to the states.
    late = [k for k, delay in enumerate(loop.delays) if delay]
    pick = selection(late, n)
    E, b = A * pick.transpose(), pick.transpose() * (pick * B)
    jumps, jump = E - pick.transpose() * (pick * E), B - b
    system = Rational(
        joined([[A, A * jumps], [fmpq_mat(len(late), n), pick * E]]),
        joined([[A * jump], [pick * B]]),
        joined([[C, C * jumps]]),
        C * jump,
    )
    return Delayed(system, (*loop.delays, *(loop.delays[k] for k in late)), 0)


def has_impulse(loop: Delayed, after: float, budget: Budget) -> bool:
    """Whether an impulse reaches the one output of a continuous system at `after` or later."""
    direct = on_states(loop, (k for k, delay in enumerate(loop.delays) if delay))
    fraction = expanded(connected_part(direct), budget)
    remainder, divisor = (
        {delay: term[0] for delay, term in fraction.quasi(each).items()}
        for each in (fraction.num[0][0], fraction.den)
    )
    while remainder:  # long division, in the order of time; the divisor starts at time zero
        budget.spend(len(remainder) / 100)
        first = min(remainder)
        if first >= rational(after) or first + max(divisor) > max(remainder):
            return True  # in the second case the quotient has no last term
        weight = remainder[first] / divisor[fmpq(0)]
        for delay, term in divisor.items():
            remainder[first + delay] = remainder.get(first + delay, 0) - weight * term
        remainder = {delay: term for delay, term in remainder.items() if term}
    return False
