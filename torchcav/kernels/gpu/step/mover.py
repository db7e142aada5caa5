"""Moves atoms or photons from the end of one force evaluation to the start of the next.

That closes one velocity Verlet step and opens the following one: a half kick by the forces and one
by the drives, then the bath, the same two half kicks in reverse order, and the drift. A thread
moves one coordinate of all beads. The same kernel can do only the closing or only the opening, so
the result does not depend on where a trajectory is observed.
"""

import warp as wp

from torchcav.kernels.gpu.launch import task
from torchcav.kernels.gpu.noise import Noise, gaussian, place_of

f64 = wp.float64


@wp.struct
class Moving:
    closes: bool
    opens: bool
    timestep: f64
    clock: wp.array[wp.int64]  # the number of the step, and that of the signals' first row
    q: wp.array4d[f64]  # [replica, bead, row, column], as are all arrays with four axes
    p: wp.array4d[f64]
    forces: wp.array4d[f64]
    # Every array below may be empty.
    more_forces: wp.array4d[f64]  # [source · replica, ...]
    drive_forces: wp.array4d[f64]  # those of the drives on a learned dipole
    inverse_masses: wp.array[f64]  # [column]
    charges: wp.array[f64]  # [column]
    axes: int  # A column's axis is its number modulo this.
    field: wp.array4d[f64]  # with an axis in place of the column
    signals: wp.array2d[f64]  # [step, signal]
    patterns: wp.array3d[f64]  # [signal, row, axis]
    noise: Noise
    kept: wp.array4d[f64]
    spread: wp.array4d[f64]
    ring: wp.array3d[f64]  # as in `LoopInputs`
    scratch_q: wp.array4d[f64]  # These two are needed only with beads.
    scratch_p: wp.array4d[f64]
    heat: wp.array4d[f64]
    work: wp.array4d[f64]


@wp.func(inline=True)
def _gain(sums: wp.array4d[f64], at: wp.vec4i, inverse_mass: f64, old: f64, new: f64) -> None:
    """Adds a change of the kinetic energy to the heat or the work, if that is kept."""
    if sums.shape[0] > 0:
        gain = f64(0.5) * inverse_mass * (new * new - old * old)
        sums[at[0], at[1], at[2], at[3]] = sums[at[0], at[1], at[2], at[3]] + gain


@wp.func(inline=True)
def _kicks(data: Moving, replica: int, row: int, column: int, closing: bool) -> None:
    """Makes the half kicks by the forces and by the drives. The latter lies outside the step."""
    half, axis, charge = f64(0.5) * data.timestep, column % data.axes, data.charges[column]
    drive = f64(0.0)
    for signal in range(data.patterns.shape[0]):
        value = data.signals[int(data.clock[0] - data.clock[1]), signal]
        drive += charge * value * data.patterns[signal, row, axis]
    for bead in range(data.p.shape[1]):
        force = data.forces[replica, bead, row, column]
        p = data.p[replica, bead, row, column]
        for source in range(replica, data.more_forces.shape[0], data.p.shape[0]):
            force += data.more_forces[source, bead, row, column]
        if data.drive_forces.shape[0] > 0:
            drive = data.drive_forces[replica, bead, row, column]
        if data.field.shape[0] > 0:
            force += charge * data.field[replica, bead, row, axis]
        if closing:
            p += half * force
        if data.patterns.shape[0] > 0:
            at = wp.vec4i(replica, bead, row, column)
            _gain(data.work, at, data.inverse_masses[column], p, p + half * drive)
            p += half * drive
        if not closing:
            p += half * force
        data.p[replica, bead, row, column] = p


@wp.func(inline=True)
def _bath(data: Moving, replica: int, row: int, column: int) -> None:
    """Applies friction and noise to each normal mode of the ring polymer."""
    beads, damped = data.p.shape[1], f64(0.0)
    for mode in range(beads):
        p = f64(0.0)
        for bead in range(beads):
            p += data.ring[0, mode, bead] * data.p[replica, bead, row, column]
        noise = gaussian(data.noise, data.clock[0], wp.vec4i(replica, mode, row, column))
        damped = data.kept[replica, mode, row, column] * p
        damped += data.spread[replica, mode, row, column] * noise
        if beads > 1:
            data.scratch_p[replica, mode, row, column] = damped
    for bead in range(beads):
        if beads > 1:
            damped = f64(0.0)
            for mode in range(beads):
                damped += data.ring[0, bead, mode] * data.scratch_p[replica, mode, row, column]
        at, old = wp.vec4i(replica, bead, row, column), data.p[replica, bead, row, column]
        _gain(data.heat, at, data.inverse_masses[column], old, damped)
        data.p[replica, bead, row, column] = damped


@wp.func(inline=True)
def _drift(data: Moving, replica: int, row: int, column: int) -> None:
    """Moves a free particle, or a free ring polymer, exactly."""
    beads, inverse_mass = data.p.shape[1], data.inverse_masses[column]
    if beads == 1:
        shift = data.timestep * inverse_mass * data.p[replica, 0, row, column]
        data.q[replica, 0, row, column] = data.q[replica, 0, row, column] + shift
        return
    for bead in range(beads):
        data.scratch_q[replica, bead, row, column] = data.q[replica, bead, row, column]
        data.scratch_p[replica, bead, row, column] = data.p[replica, bead, row, column]
    mass = f64(1.0) / inverse_mass
    for bead in range(beads):
        q, p = f64(0.0), f64(0.0)
        for other in range(beads):
            old_q = data.scratch_q[replica, other, row, column]
            old_p = data.scratch_p[replica, other, row, column]
            q += (
                data.ring[1, bead, other] * old_q + data.ring[2, bead, other] * inverse_mass * old_p
            )
            p += data.ring[1, bead, other] * old_p + data.ring[3, bead, other] * mass * old_q
        data.q[replica, bead, row, column] = q
        data.p[replica, bead, row, column] = p


@task
def move(data: Moving, index: int) -> None:
    at = place_of(data.p, index, 1)
    replica, row, column = at[0], at[2], at[3]
    if data.closes:
        _kicks(data, replica, row, column, True)
    else:  # A stretch of steps begins, and with it the sums of heat and work.
        for bead in range(data.heat.shape[1]):
            data.heat[replica, bead, row, column] = f64(0.0)
        for bead in range(data.work.shape[1]):
            data.work[replica, bead, row, column] = f64(0.0)
    if data.opens:
        if data.kept.shape[0] > 0:
            _bath(data, replica, row, column)
        _kicks(data, replica, row, column, False)
        _drift(data, replica, row, column)


@wp.struct
class Shining:
    clock: wp.array[wp.int64]  # These three are as in `Moving`.
    signals: wp.array2d[f64]
    patterns: wp.array3d[f64]
    field: wp.array2d[f64]  # [box, axis]


@task
def drive_field(data: Shining, index: int) -> None:
    box, axis, total = index // 3, index % 3, f64(0.0)
    for signal in range(data.patterns.shape[0]):
        value = data.signals[int(data.clock[0] - data.clock[1]), signal]
        total += value * data.patterns[signal, box, axis]
    data.field[box, axis] = total


@wp.struct
class Ticking:
    clock: wp.array[wp.int64]


@task
def tick(data: Ticking, index: int) -> None:
    data.clock[0] = data.clock[0] + wp.int64(1)
