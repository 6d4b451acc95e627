"""How large an effect a test could have missed."""

import scipy

POWER = 0.8


def detectable_noncentrality(level: float, effect_dof: int, residual_dof: float) -> float:
    """Return the noncentrality at which an F-test at `level` rejects four times in five (Cohen 1988).

    With one degree of freedom, its square root is the effect in standard errors.
    """
    critical = scipy.special.fdtri(effect_dof, residual_dof, 1 - level)
    return float(scipy.special.ncfdtrinc(effect_dof, residual_dof, 1 - POWER, critical))
