"""rho, for the rules that scale each entry's step."""

from math import hypot, sqrt

from .._records import Facts, Measures
from .common import KK, OFF, OPEN_REACH, typical_entry

_NOISE_SHARE = 0.25  # of the force's size
_STIFFEST = 3.5  # times the usual rho. At 4, eta rho / floor is 2, and the spring is unstable


def floor_of(slope: float, facts: Facts, power: float) -> float:
    """The penalties' share of an entry's scale. A constraint takes the gradient's for its slope."""
    return hypot(slope, sqrt(power) or 1.0) if facts.constrained else slope


def scaled_rho(facts: Facts, measures: Measures, step: float, floor: float, power: float) -> float:
    """No entry's step may outrun the penalty's spring: eta rho / floor is at most about 1/2."""
    if measures.outside:  # a constraint's pull has no bound, and would drown the gradient
        distance = sqrt(measures.outside / facts.size)
        step = max(
            step, min(distance, KK["cap"] * OPEN_REACH * typical_entry(facts, measures)) / KK["M"]
        )
    return (
        hypot(floor, _NOISE_SHARE * sqrt(power) * ("noise_share" not in OFF))
        / (2 * step * sqrt(facts.gain))
        if step
        else 0.0
    )


def stiffening(facts: Facts) -> float:
    """The kept entries' longer step must not slacken the spring that pulls the others to 0."""
    return min(facts.density**-0.5, _STIFFEST) if facts.pulled_to_count else 1.0
