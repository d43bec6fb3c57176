"""rho, for the rules that scale each entry's step."""

from math import hypot, sqrt

from .._records import Facts, Measures

_NOISE_SHARE = 0.25  # of the force's size
_STIFFEST = 3.5  # times the usual rho. At 4, eta rho / floor is 2, and the spring is unstable


def floor_of(slope: float, facts: Facts, power: float) -> float:
    """The penalties' share of an entry's scale. A constraint takes the gradient's for its slope."""
    return hypot(slope, sqrt(power) or 1.0) if facts.constrained else slope


def spring(
    facts: Facts, measures: Measures, step: float, floor: float, power: float, steps: int
) -> tuple[float, float]:
    """rho, and the share of its usual step that the multiplier takes.

    No entry's step may outrun the spring: eta rho / floor is at most about 1/2. Far outside a
    constraint, the pull would drown the gradient, and the multiplier would wind up and overshoot.
    So the pull has a limit there, which rises as the run goes on.
    """
    if not step:
        return 0.0, 1.0
    slack, share = step, 1.0
    if measures.outside and (far := sqrt(measures.outside / facts.size)) > step:
        slack, share = max(step, far / (2 * sqrt(steps + 1))), step / far
        if facts.pulled_to_count:  # it comes in gradually, and the multiplier is to follow it
            slack, share = far, 1.0
    force = hypot(floor, _NOISE_SHARE * sqrt(power))
    return force / (2 * slack * sqrt(facts.gain)), share


def stiffening(density: float) -> float:
    """The kept entries' longer step must not slacken the spring that pulls the others to 0."""
    return min(density**-0.5, _STIFFEST)
