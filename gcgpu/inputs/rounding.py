"""How coarsely numbers were rounded when they were written, as far as their digits tell."""

import numpy as np

from ..arrays import Floats

_DIGITS = 14
_VARIED = 12


def is_single(values: Floats) -> bool:
    """Whether single precision holds every one of them exactly."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())


def rounding_step(values: Floats) -> float:
    """The place of the last digit of the largest values, whether decimals or significant digits were kept.

    Round numbers that are exact look the same, so the caller must judge whether so large a step is believable.
    """
    sizes = np.unique(np.abs(values))
    if not (sizes := sizes[sizes > 0]).size:
        return 0.0
    precision = float(np.finfo(np.float32 if is_single(sizes) else np.float64).eps)
    decades = 10.0 ** np.floor(np.log10(sizes.clip(min=1e-300)) + 1e-12)
    # Differences keep their decimals when the values are shifted afterwards.
    decimals = _last_place(np.ravel(values) - np.ravel(values)[0], 4 * precision * sizes[-1], decades[-1])
    top = decades[-min(2, len(sizes))]  # a lone value such as 1.000 says little
    significant = min(
        top * _last_place(sizes / decades, 20 * precision, 0.01),  # nobody keeps fewer than three digits
        _last_place(sizes[decades >= top], 4 * precision * sizes[-1], top),
    )
    step = float(max(decimals, significant, precision * sizes[-1]))
    return max(step, _common_gap(values, 4 * precision * sizes[-1]))


def _common_gap(values: Floats, round_off: float) -> float:
    """The step of numbers that were rounded and then converted, as from inches to millimetres; or zero."""
    columns = np.reshape(values, (len(values), -1)).T
    gaps = np.unique(np.concatenate([np.diff(np.unique(column)) for column in columns]))
    gaps = gaps[gaps > 4 * round_off]
    if np.count_nonzero(np.diff(gaps) > 4 * round_off) < _VARIED:
        return 0.0  # evenly spaced numbers are exact
    step, doubt = gaps[0], round_off
    for gap in gaps:  # Euclid's algorithm, with the round-off that it gathers
        gap_doubt = round_off
        while True:
            times = round(gap / step)
            rest, rest_doubt = abs(gap - times * step), gap_doubt + times * doubt
            if rest_doubt > step / 8:
                return 0.0
            if rest <= rest_doubt:
                break
            gap, gap_doubt, step, doubt = step, doubt, rest, rest_doubt
        if times and gap_doubt / times < doubt:
            step, doubt = gap / times, gap_doubt / times
    return float(step)


def _last_place(values: Floats, round_off: float, largest: float) -> float:
    """The largest power of ten, up to `largest`, of which all the values are multiples; or zero."""
    for step in largest / 10.0 ** np.arange(_DIGITS):
        if step < 4 * round_off:
            break
        if np.abs(values - step * np.rint(values / step)).max() <= round_off:
            return float(step)
    return 0.0
