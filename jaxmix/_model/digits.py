"""Numbers as text, with as many digits as their errors warrant."""

import numpy as np


def with_error(value: float, stderr: float) -> str:
    """An estimate and its standard error, with as many digits as the error warrants."""
    if stderr == 0:
        return f"{value:.6g} (fixed)"
    if not np.isfinite(stderr):
        return f"{rough(value)} ± n/a"
    decimals = 1 - int(np.floor(np.log10(stderr)))
    if -6 < decimals < 7:
        return f"{value:.{max(decimals, 0)}f} ± {stderr:.{max(decimals, 0)}f}"
    digits = int(np.log10(max(abs(value) / stderr, 1))) + 2
    return f"{value:.{min(digits, 15)}e} ± {stderr:.1e}"


def with_limits(value: float, stderr: float, lower: float, upper: float) -> str:
    """The same, and its confidence limits."""
    spread = np.fmin(stderr, (upper - lower) / 4) if np.isfinite([lower, upper]).all() else stderr
    decimals = 1 - int(np.floor(np.log10(spread))) if 1e-6 < spread < 1e6 else None
    ends = (
        rough(end) if decimals is None else f"{end:.{max(decimals, 0)}f}" for end in (lower, upper)
    )
    return f"{with_error(value, stderr).removesuffix(' (fixed)')} ({' to '.join(ends)})"


def rough(value: float) -> str:
    """Three digits, for a number that nothing shows to deserve more; all those of a whole part."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"
