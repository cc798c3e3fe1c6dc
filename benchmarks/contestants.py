"""The peers. Each takes a workload and returns a function from points to (run, time, compartment).

That holds every day if `daily`, and else the last day alone. None of the peers integrates the total infected, and
those with fixed steps take the peak on the step grid: all do less than we do.
"""

import math

import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

from benchmarks.workloads import END, POPULATION, STEP

STEPS_A_DAY = round(1 / STEP)
DAYS = np.arange(END + 1.0)


def _change_time(workload, p):
    return p[-1] if workload.changes else np.inf


def plain_numba(workload, daily):
    """One run at a time, with the state in registers: the loop that a careful user would write."""
    states = range(len(workload.names))

    def each(pattern):
        return ", ".join(pattern.replace("#", str(index)) for index in states)

    source = f"""
def loop(points, initial, out, peaks):
    for run in range(len(points)):
        p = {"".join(f"points[run, {index}], " for index in range(len(workload.axes(16))))}
        {each("y#")} = {each("initial[#]")}
        {each("out[run, 0, #]")} = {each("y#")}
        peak, peak_time = y{workload.peak}, 0.0
        for day in range({END}):
            for step in range({STEPS_A_DAY}):
                t = day + step * h
                after = {"1.0 if day >= p[-1] else 0.0" if workload.changes else "0.0"}
                a = f(t, ({each("y#")}), p, after)
                b = f(t + h / 2, ({each("y# + h / 2 * a[#]")}), p, after)
                c = f(t + h / 2, ({each("y# + h / 2 * b[#]")}), p, after)
                d = f(t + h, ({each("y# + h * c[#]")}), p, after)
                {each("y#")} = {each("y# + h / 6 * (a[#] + 2 * b[#] + 2 * c[#] + d[#])")}
                if y{workload.peak} > peak:
                    peak, peak_time = y{workload.peak}, t + h
            {each(f"out[run, {'day + 1' if daily else 0}, #]")} = {each("y#")}
        peaks[run, 0], peaks[run, 1] = peak, peak_time
"""
    options = {"fastmath": {"contract"}, "error_model": "numpy"}
    scope = {"f": numba.njit(workload.slopes(math.cos), forceinline=True, **options), "h": STEP}
    exec(source, scope)
    loop = numba.njit(scope["loop"], **options)

    def run(points):
        out = np.empty((points.shape[1], END + 1 if daily else 1, len(states)))
        loop(np.ascontiguousarray(points.T), workload.initial, out, np.empty((len(out), 2)))
        return out

    return run


def _rk4_step(slopes, t, y, p, after):
    a = slopes(t, y, p, after)
    b = slopes(t + STEP / 2, [each + STEP / 2 * slope for each, slope in zip(y, a, strict=True)], p, after)
    c = slopes(t + STEP / 2, [each + STEP / 2 * slope for each, slope in zip(y, b, strict=True)], p, after)
    d = slopes(t + STEP, [each + STEP * slope for each, slope in zip(y, c, strict=True)], p, after)
    return [y[i] + STEP / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i in range(len(y))]


def _in_batches(solve, size):
    """`solve` takes exactly `size` points, and gives (time, compartment, run)."""

    def run(points):
        count, out = points.shape[1], None
        for first in range(0, count, size):
            part = np.asarray(solve(points.take(np.arange(first, first + size), axis=1, mode="clip")))
            out = np.empty((*part.shape[:2], count)) if out is None else out
            out[..., first : first + size] = part[..., : count - first]
        return out.transpose(2, 0, 1)

    return run


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def jitted_jax(workload, daily, size):
    jax, jnp = _jax()
    slopes = workload.slopes(jnp.cos)

    def solve(p):
        def one_day(carry, day):
            after = 1.0 * (day >= p[-1]) if workload.changes else 0.0

            def one_step(step, carry):
                y = _rk4_step(slopes, day + step * STEP, carry[0], p, after)
                return y, jnp.maximum(carry[1], y[workload.peak])

            carry = jax.lax.fori_loop(0, STEPS_A_DAY, one_step, carry)
            return carry, jnp.stack(carry[0]) if daily else None

        start = [jnp.full(size, value) for value in workload.initial]
        (y, peak), days = jax.lax.scan(one_day, (start, start[workload.peak]), DAYS[:-1])
        return jnp.concatenate([jnp.stack(start)[None], days]) if daily else jnp.stack(y)[None], peak

    compiled = jax.jit(solve)
    return _in_batches(lambda p: compiled(p)[0], size)


def vmapped_diffrax(workload, daily, tolerance, size):
    """Tsit5 with its own step control. It finds no peak."""
    jax, jnp = _jax()
    import diffrax

    slopes = workload.slopes(jnp.cos)

    def one(p):
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        if workload.changes:
            control = diffrax.ClipStepSizeController(control, jump_ts=p[-1:])
        term = diffrax.ODETerm(lambda t, y, _: list(slopes(t, y, p, 1.0 * (t >= _change_time(workload, p)))))
        save = diffrax.SaveAt(ts=DAYS) if daily else diffrax.SaveAt(t1=True)
        start = list(jnp.asarray(workload.initial))
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, END, 0.1, start, saveat=save, stepsize_controller=control
        )
        return jnp.stack(solution.ys, axis=1)

    return _in_batches(jax.jit(jax.vmap(one, in_axes=1, out_axes=2)), size)


def batched_heyoka(workload, daily, tolerance, size, peaks=True):
    """Taylor series in batch mode. With `peaks`, an event finds the time of each peak, though not its size."""
    import heyoka

    y, count = heyoka.make_vars(*workload.names), len(workload.axes(16))
    slopes = workload.slopes(heyoka.cos)(heyoka.time, y, [heyoka.par[i] for i in range(count)], heyoka.par[count])
    peak_times = np.zeros(size)

    def at_peak(_integrator, time, _sign, lane):
        peak_times[lane] = time

    event = heyoka.nt_event_batch(slopes[workload.peak], at_peak, direction=heyoka.event_direction.negative)
    start = np.repeat(workload.initial[:, None], size, axis=1)
    system = list(zip(y, slopes, strict=True))
    integrator = heyoka.taylor_adaptive_batch(
        system, start, tol=tolerance, nt_events=[event] if peaks else [], fast_math=True
    )

    def advance(begin, end):
        """With the days on the way if they are wanted."""
        if not daily:
            integrator.propagate_until(float(end))
            return integrator.state[None].copy()
        return integrator.propagate_grid(np.repeat(DAYS[int(begin) : int(end) + 1, None], size, axis=1))[-1]

    def solve(p):
        integrator.set_time(0.0)
        integrator.state[:] = start
        integrator.pars[:count] = p
        if not workload.changes:
            return advance(0, END)
        integrator.pars[count] = 0
        before = advance(0, p[-1, 0])
        integrator.pars[count] = 1
        return np.concatenate([before[:-1], advance(p[-1, 0], END)])

    run = _in_batches(solve, size)

    def by_change_time(points):
        """Lanes share their change's time, which is what suits heyoka's grids."""
        groups = [np.flatnonzero(points[-1] == time) for time in np.unique(points[-1])]
        out = np.empty((points.shape[1], END + 1 if daily else 1, len(start)))
        for group in groups:
            out[group] = run(points[:, group])
        return out

    return by_change_time if workload.changes else run


def _run_by_run(workload, daily, solve):
    slopes = workload.slopes(math.cos)

    def one(p):
        split = int(min(_change_time(workload, p), END))
        days = solve(lambda t, y: slopes(t, y, p, 0.0), workload.initial, DAYS[: split + 1])
        if split < END:
            days = np.vstack([days[:-1], solve(lambda t, y: slopes(t, y, p, 1.0), days[-1], DAYS[split:])])
        return days if daily else days[-1:]

    return lambda points: np.array([one(p) for p in points.T.tolist()])


def scipy_loop(workload, daily, tolerance):
    """odeint, which is scipy's fastest here."""

    def solve(slopes, start, days):
        return odeint(lambda y, t: slopes(t, y.tolist()), start, days, rtol=tolerance, atol=tolerance)

    return _run_by_run(workload, daily, solve)


def true_error(workload, points):
    """A function that gives the largest error of an answer at these points, as a fraction of the population."""

    def solve(slopes, start, days):
        return solve_ivp(slopes, days[[0, -1]], start, "DOP853", days, rtol=1e-13, atol=1e-14).y.T

    truth = _run_by_run(workload, True, solve)(points)
    return lambda answer: float(abs(answer - truth[:, -answer.shape[1] :]).max() / POPULATION)
