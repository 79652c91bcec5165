"""Numbers as summaries, tables and pictures show them."""

import math
from decimal import ROUND_CEILING, Context


def show_spacing(h: float) -> str:
    mantissa, exponent = math.frexp(h)
    return f"2^{exponent - 1}" if mantissa == 0.5 and h < 1 else f"{h:.6g}"


def show_error(error: float) -> str:
    """Rounded up, so that it claims no more than the number does."""
    return f"{float(Context(3, ROUND_CEILING).create_decimal(f'{error:.12g}')):.3g}"


def show_estimates(error: float, deviation: float) -> str:
    """That of the measure which was asked for comes first."""
    text = f"error estimate {show_error(error)}"
    return (
        f"{text}, deviation estimate {show_error(deviation)}"
        if error == deviation
        else f"deviation estimate {show_error(deviation)}, {text}"
    )


def show_seconds(seconds: float) -> str:
    return f"{seconds:.{3 if seconds < 1 else 2 if seconds < 100 else 0}f} s"


def show_bytes(count: float) -> str:
    return f"{count / 1e6:.3g} MB" if count < 9.99e8 else f"{count / 1e9:,.{1 if count < 1e11 else 0}f} GB"
