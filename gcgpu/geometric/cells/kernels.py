"""Fused twins of the array code in cells.py, integrals.py, rings.py and envelope.py, for the CPU and CUDA.

A vector has three components, of which the last is zero in 2D. `work` has a row for each entry of the rings: the unit
normal and the offset of a line in a plane of slopes, one over the neighbour's distance, and in 3D the unit normal and
the offset of the neighbour's own plane.
"""

import math
from typing import Any

from numba import int64, uint64

from ...backends.kernels import kernel

DIMENSION = 0  # set for each problem, through Kernel.given
ENDLESS = 1e100
PARALLEL, NEARLY_PARALLEL = 1e-25, 1e-11  # sines of angles
NOISE = 1e-15  # a few units in the last place
TIE = 1e-12
SMALL = 1e-4  # the squared angle across a cell of normals, below which its integrals come from a series
NOTHING, UNAWARE = -1, -2
SHORT_RING = 32
MOST_PIVOTS = 100_000


@kernel
def cell(
    item: int, rows: Any, sites: Any, first: Any, length: Any, columns: Any, first_boundary: int,
    work: Any, weights: Any, found: Any, results: Any, asks: Any,
) -> None:  # fmt: skip
    n, i = DIMENSION, int64(rows[item])
    begin = int64(first[i])
    end = begin + length[i]
    _planes(i, sites, columns, begin, end, work)
    on_boundary, is_large, far = i >= first_boundary, False, 10 / sites[0, n]
    total = diagonal = sx = sy = sz = mass = 0.0
    is_visible = is_asking = False
    rx = ry = rz = rw = fx = fy = fz = fw = fs = ft = 0.0
    e, facets = begin, 0
    while e < end:
        j = int64(columns[uint64(e)])
        ex, ey, ez, d, ux, uy, uz, vx, vy, vz = _facet(work, e, begin, end)
        c2 = 1 + d * d
        lift = d if n == 3 else 0.0
        flux = weight = worst = 0.0
        intruder = int64(NOTHING)
        is_alive = is_tied = is_known = must_restart = False
        for k in range(begin if n == 3 else e, end if n == 3 else e + 1):
            low, high, _last = _side(work, k, begin, end)
            if not high > low:
                is_tied = is_tied or (on_boundary and low - high <= TIE * (abs(low) + abs(high)))
                continue
            nx, ny, q = work[uint64(k), 0], work[uint64(k), 1], work[uint64(k), 2]
            tx, ty, tz = nx * vx - ny * ux, nx * vy - ny * uy, nx * vz - ny * uz
            ox, oy = lift * ex + q * (nx * ux + ny * vx), lift * ey + q * (nx * uy + ny * vy)
            oz = lift * ez + q * (nx * uz + ny * vz)
            ax, ay, az = ox + low * tx, oy + low * ty, oz + low * tz
            bx, by, bz = ox + high * tx, oy + high * ty, oz + high * tz
            aw = 1 / math.sqrt(1 + ax * ax + ay * ay + az * az)
            bw = 1 / math.sqrt(1 + bx * bx + by * by + bz * bz)
            if not is_visible:
                rx, ry, rz, rw = ax, ay, az, aw
            if not is_alive:
                fx, fy, fz, fw, fs, ft = ax, ay, az, aw, q * nx - low * ny, q * ny + low * nx
            is_visible = is_alive = True
            if not is_large:
                ra, rb = _gap(rx, ry, rz, rw, ax, ay, az, aw), _gap(rx, ry, rz, rw, bx, by, bz, bw)
                if ra > SMALL or rb > SMALL:
                    must_restart = True
                    break
                size, product, own, squares = high - low, aw * bw, aw + bw, aw * aw + bw * bw
                if n == 3:
                    size, product = size * (q - nx * fs - ny * ft) / 2, product * fw
                    own, squares = own + fw, squares + fw * fw
                every = own + rw
                bend = _gap(ax, ay, az, aw, bx, by, bz, bw) * (every + aw + bw)
                bend += ra * (every + rw + aw) + rb * (every + rw + bw)
                if n == 3:
                    bend += _gap(fx, fy, fz, fw, ax, ay, az, aw) * (every + fw + aw)
                    bend += _gap(fx, fy, fz, fw, bx, by, bz, bw) * (every + fw + bw)
                    bend += _gap(fx, fy, fz, fw, rx, ry, rz, rw) * (every + fw + rw)
                volume = size * (d - ex * rx - ey * ry - ez * rz) / n
                flux += volume * product * rw * (every + bend / (2 * n + 6)) / (n + 1)
                weight += size * product * (own * own + squares) / (n * (n + 1))
            elif n == 2:
                c = math.sqrt(c2)
                angle = math.atan2((high - low) * c, c2 + low * high)
                flux += d * angle / (2 * c)
                weight += (angle / c + high * bw * bw - low * aw * aw) / (2 * c2)
            else:
                c = math.sqrt(c2)
                before, after = q * q + c2 + c / aw, q * q + c2 + c / bw
                angle = math.atan2(q * (high * before - low * after), before * after + q * q * low * high)
                flux += d * angle / (3 * c)
                weight += (angle / c + q * (high * bw - low * aw) / (c2 + q * q)) / (3 * c2)
            aw, bw = aw if aw > far else 0.0, bw if bw > far else 0.0
            share = (high - low) * aw * bw + 1e-30
            sx, sy = sx + share * (aw * ax + bw * bx), sy + share * (aw * ay + bw * by)
            sz, mass = sz + share * (aw * az + bw * bz), mass + share * (aw + bw)

            for m in range(first[uint64(j)], first[uint64(j)] + length[uint64(j)]):
                other = int64(columns[uint64(m)])
                is_known = is_known or other == i
                gx, gy, gz, rise = _towards(sites, i, other)
                speed, room = gx * tx + gy * ty + gz * tz, rise - gx * ox - gy * oy - gz * oz
                span = abs(gx) + abs(gy) + abs(gz)
                speed = speed if abs(speed) > NEARLY_PARALLEL * span else 0.0
                reach = high if speed > 0 else low if speed < 0 else 0.0
                slope = abs(reach) + abs(ox) + abs(oy) + abs(oz)
                blur = abs(rise) + slope * span + (slope + abs(sites[uint64(i), n]) if on_boundary else 0.0)
                depth = reach * speed - room - NOISE * blur
                if depth > 0 and depth > worst * span * (1 + slope):
                    worst, intruder = depth / (span * (1 + slope)), other

        if must_restart:  # in closed form
            is_large, is_visible, is_asking, e, facets = True, False, False, begin, 0
            total = diagonal = sx = sy = sz = mass = 0.0
            continue
        is_node = j >= 2 * n
        if is_alive and is_node and intruder == NOTHING and not is_known:
            intruder = int64(UNAWARE)
        weight = max(weight, 0.0) * work[uint64(e), 3] if is_node else 0.0
        weights[uint64(e)] = weight if is_alive or is_tied or (on_boundary and not is_node) else -1.0
        found[uint64(e)] = intruder
        total, diagonal, is_asking = total + flux, diagonal + weight, is_asking or intruder != NOTHING
        e, facets = e + 1, facets + (1 if is_alive and is_node else 0)

    slope = (abs(sx) + abs(sy) + abs(sz)) / (mass + 1e-300)
    least = NOISE * diagonal * slope * min(1 + 1e6 * far * slope, 1e3)
    is_vertex = mass > 0 and facets >= n and (total > least or not on_boundary)
    if not is_vertex:
        for k in range(begin, end):
            weights[k] = max(weights[k], 0.0)
    results[0, i], results[1, i] = total, diagonal if is_vertex else 0.0
    results[2, i] = 0.0 if not is_vertex else 2.0 if is_large else 1.0
    mass += 1e-300
    results[3, i], results[4, i] = sx / mass, sy / mass
    if n == 3:
        results[5, i] = sz / mass
    asks[item] = is_asking


@kernel
def corners(item: int, sites: Any, first: Any, length: Any, columns: Any, work: Any, simplices: Any) -> None:
    n = DIMENSION
    i = item + 2 * n
    begin = int64(first[i])
    end = begin + length[i]
    _planes(i, sites, columns, begin, end, work)
    place = (n - 1) * begin
    for e in range(begin, end):
        _ex, _ey, _ez, _d, _ux, _uy, _uz, _vx, _vy, _vz = _facet(work, e, begin, end)
        for k in range(e + 1 if n == 3 else e, end if n == 3 else e + 1):
            low, high, last = _side(work, k, begin, end)
            if high > low and last > (e if n == 3 else -1) and place < (n - 1) * end:
                simplices[place, 0], simplices[place, 1] = i, columns[e]
                simplices[place, n - 1], simplices[place, n] = columns[k], columns[last]
                place += 1


@kernel
def cut_active(i: int, starts: Any, columns: Any, weights: Any, active: Any, out: Any) -> None:
    for e in range(starts[i], starts[i + 1]):
        out[uint64(e)] = 0.0 if active[i] + active[uint64(columns[uint64(e)])] > 0 else weights[uint64(e)]


@kernel
def descend(
    item: int, pending: Any, sites: Any, first: Any, length: Any, columns: Any, steepest: float,
    queries: Any, hints: Any, bases: Any, shares: Any, waiting: Any,
) -> None:  # fmt: skip
    n, q = DIMENSION, int64(pending[item])
    waiting[item] = NOTHING
    for _pivot in range(MOST_PIVOTS):
        base = int64(bases[q, 0])
        ax, ay, az, a = _edge(sites, base, int64(bases[q, 1]), steepest)
        bx, by, bz, b = _edge(sites, base, int64(bases[q, 2]), steepest)
        cx, cy, cz, c = 0.0, 0.0, 1.0, 0.0
        if n == 3:
            cx, cy, cz, c = _edge(sites, base, int64(bases[q, n]), steepest)
        scale = 1 / (ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx))
        ux, uy, uz = (by * cz - bz * cy) * scale, (bz * cx - bx * cz) * scale, (bx * cy - by * cx) * scale
        vx, vy, vz = (cy * az - cz * ay) * scale, (cz * ax - cx * az) * scale, (cx * ay - cy * ax) * scale
        wx, wy, wz = (ay * bz - az * by) * scale, (az * bx - ax * bz) * scale, (ax * by - ay * bx) * scale
        x, y = queries[q, 0] - sites[base, 0], queries[q, 1] - sites[base, 1]
        z = queries[q, n - 1] - sites[base, n - 1] if n == 3 else 0.0
        shares[q, 1], shares[q, 2] = ux * x + uy * y + uz * z, vx * x + vy * y + vz * z
        if n == 3:
            shares[q, n] = wx * x + wy * y + wz * z
        rest, shortest = 1.0, int64(length[base])
        for slot in range(1, n + 1):
            if bases[q, slot] >= 2 * n:
                rest, shortest = rest - shares[q, slot], min(shortest, int64(length[bases[q, slot]]))
        shares[q, 0] = rest

        worst, entering, u1, v1, w1 = 0.0, int64(NOTHING), 0.0, 0.0, 0.0
        for slot in range(-1, n + 1):
            begin, end = int64(0), int64(n + 1)
            if slot >= 0:
                node = int64(bases[q, slot])
                if length[node] < 0:
                    waiting[item] = node
                    return
                if length[node] > max(shortest, SHORT_RING):
                    continue
                begin = int64(first[node])
                end = begin + length[node]
            for m in range(begin, end):
                other = int64(hints[q, m] if slot < 0 else columns[uint64(m)])
                gx, gy, gz, rise = _edge(sites, base, other, steepest)
                u, v, w = ux * gx + uy * gy + uz * gz, vx * gx + vy * gy + vz * gz, wx * gx + wy * gy + wz * gz
                depth = a * u + b * v + c * w - rise
                if depth > worst and not (other == bases[q, 1] or other == bases[q, 2] or other == bases[q, n]):
                    blur = abs(a) * (abs(ux * gx) + abs(uy * gy) + abs(uz * gz)) + abs(rise)
                    blur += abs(b) * (abs(vx * gx) + abs(vy * gy) + abs(vz * gz))
                    blur += abs(c) * (abs(wx * gx) + abs(wy * gy) + abs(wz * gz))
                    if depth > 10 * NOISE * blur:
                        worst, entering, u1, v1, w1 = depth, other, u, v, w
            if slot < 0 and entering != NOTHING:
                break
        if entering == NOTHING:
            return

        least, leaving, own = math.inf, -1, 1.0 if entering >= 2 * n else 0.0
        for step in range(1, n + 2):
            slot = step % (n + 1)
            use = own if slot == 0 else u1 if slot == 1 else v1 if slot == 2 else w1
            own -= use if bases[q, slot] >= 2 * n else 0.0
            if use > TIE and max(shares[q, slot], 0.0) / use < least:
                least, leaving = max(shares[q, slot], 0.0) / use, slot
        if leaving < 0:
            return
        bases[q, leaving] = entering
        for slot in range(1, n + 1):
            if bases[q, 0] < 2 * n <= bases[q, slot]:
                active = int64(bases[q, 0])
                bases[q, 0] = bases[q, slot]
                bases[q, slot] = active


@kernel
def _towards(sites: Any, i: int, j: int) -> tuple[float, float, float, float]:
    n, own, other = DIMENSION, uint64(i), uint64(j)
    real = 1.0 if j >= 2 * n else 0.0
    z = sites[other, 2] - real * sites[own, 2] if n == 3 else 0.0
    rise = sites[other, n] - real * sites[own, n]
    return sites[other, 0] - real * sites[own, 0], sites[other, 1] - real * sites[own, 1], z, rise


@kernel
def _edge(sites: Any, i: int, j: int, steepest: float) -> tuple[float, float, float, float]:
    x, y, z, rise = _towards(sites, i, j)
    return x, y, z, rise if j >= 2 * DIMENSION else steepest


@kernel
def _planes(i: int, sites: Any, columns: Any, begin: int, end: int, work: Any) -> None:
    for e in range(begin, end):
        x, y, z, rise = _towards(sites, i, int64(columns[uint64(e)]))
        row, scale = uint64(e), 1 / math.sqrt(x * x + y * y + z * z)
        work[row, 3] = scale
        if DIMENSION == 2:
            work[row, 0], work[row, 1], work[row, 2] = x * scale, y * scale, rise * scale
        else:
            work[row, 4], work[row, 5], work[row, 6], work[row, 7] = x * scale, y * scale, z * scale, rise * scale


@kernel
def _facet(work: Any, e: int, begin: int, end: int) -> tuple[float, ...]:
    """A facet's normal and offset, and two axes. In 3D they span its plane, in which the others' lines are laid."""
    row = uint64(e)
    if DIMENSION == 2:
        return work[row, 0], work[row, 1], 0.0, work[row, 2], 1.0, 0.0, 0.0, 0.0, 1.0, 0.0
    ex, ey, ez, d = work[row, 4], work[row, 5], work[row, 6], work[row, 7]
    sign = 1.0 if ez >= 0 else -1.0
    scale = -1 / (sign + ez)
    ux, uy, uz = 1 + sign * ex * ex * scale, sign * ex * ey * scale, -sign * ex
    vx, vy, vz = ex * ey * scale, sign + ey * ey * scale, -ey
    for k in range(begin, end):
        row = uint64(k)
        way = 1.0 if work[row, 4] * ex + work[row, 5] * ey + work[row, 6] * ez > 0 else -1.0
        gx, gy, gz = work[row, 4] - way * ex, work[row, 5] - way * ey, work[row, 6] - way * ez
        x, y = gx * ux + gy * uy + gz * uz, gx * vx + gy * vy + gz * vz
        room, size = (work[row, 7] - way * d) - d * (gx * ex + gy * ey + gz * ez), math.sqrt(x * x + y * y)
        if size > PARALLEL:
            scale = 1 / size
            work[row, 0], work[row, 1], work[row, 2] = x * scale, y * scale, room * scale
        else:
            work[row, 0], work[row, 1], work[row, 2] = 0.0, 0.0, -1.0 if _is_beaten(room, d, way > 0 and k < e) else 1.0
    return ex, ey, ez, d, ux, uy, uz, vx, vy, vz


@kernel
def _side(work: Any, k: int, begin: int, end: int) -> tuple[float, float, int]:
    """The part of a line that the others leave, and which of them ends it."""
    nx, ny, q = work[uint64(k), 0], work[uint64(k), 1], work[uint64(k), 2]
    low, high, last = -ENDLESS, ENDLESS, int64(NOTHING)
    if nx == 0 and ny == 0:
        return 1.0, -1.0, last
    for m in range(begin, end):
        mx, my = work[uint64(m), 0], work[uint64(m), 1]
        way = 1.0 if nx * mx + ny * my > 0 else -1.0
        mx, my = mx - way * nx, my - way * ny
        sine, room = nx * my - ny * mx, (work[uint64(m), 2] - way * q) - q * (nx * mx + ny * my)
        if abs(sine) > PARALLEL:
            bound = room / sine
            above, below = bound if sine > 0 else ENDLESS, -ENDLESS if sine > 0 else bound
            last = int64(m) if above < high else last
            low, high = max(low, below), min(high, above)
            if DIMENSION == 3 and low - high > TIE * (abs(low) + abs(high)):
                break
        elif _is_beaten(room, q, way > 0 and m < k):
            return 1.0, -1.0, last
    return low, high, last


@kernel
def _is_beaten(room: float, offset: float, loses_ties: bool) -> bool:
    return room <= PARALLEL * abs(offset) if loses_ties else room < -PARALLEL * abs(offset)


@kernel
def _gap(ax: float, ay: float, az: float, aw: float, bx: float, by: float, bz: float, bw: float) -> float:
    """The squared distance between the unit normals of two slopes."""
    return 2 - 2 * (1 + ax * bx + ay * by + az * bz) * aw * bw
