"""Run seeded draws on joblib, with the same numbers for any number of workers."""

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import joblib
import numpy as np

from spatialpanel._checks import Array, check_count
from spatialpanel._limits import MOST_DRAWS, MOST_WORKERS
from spatialpanel._progress import counted, within_a_call
from spatialpanel._types import Seed
from spatialpanel.numerics.size_limits import override, size_limits
from spatialpanel.numerics.threads import one_thread

Result = TypeVar("Result")
_BATCHES_PER_WORKER = 8
# Each worker unpacks a job once, however many of its batches it gets.
_unpacked: dict[str, Any] = {}


def entropy_of(rng: Seed) -> int:
    """One seed from anything that ``numpy.random.default_rng`` takes."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    return int(np.random.default_rng(rng).integers(2**63))


def check_draws(reps: int, n_jobs: int | None = 1) -> None:
    """Refuse a number of draws or of workers that cannot be meant."""
    check_count("reps", reps, 2, MOST_DRAWS)
    if n_jobs is not None:
        check_count("n_jobs", n_jobs, -MOST_WORKERS, MOST_WORKERS)


def run_draws(
    job: Callable[[np.random.Generator], Result],
    reps: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> list[Result]:
    """``job``'s results. Draw k has its own stream, so batching cannot change it."""
    check_draws(reps, n_jobs)
    seed = entropy_of(rng)
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        return _run(job, seed, counted(range(reps), reps, "draw", progress))
    # As one array the job is memory-mapped for processes and scattered for Dask, once.
    packed = pickle.dumps((job, vars(size_limits())), pickle.HIGHEST_PROTOCOL)
    payload = np.frombuffer(packed, np.uint8)
    token = uuid.uuid4().hex
    size = -(-reps // (workers * _BATCHES_PER_WORKER))
    batches = [range(start, min(start + size, reps)) for start in range(0, reps, size)]
    backend = joblib.parallel.get_active_backend()[0]
    stream = "generator" if getattr(backend, "supports_return_generator", False) else "list"
    parallel = joblib.Parallel(n_jobs, return_as=stream, max_nbytes=1, batch_size=1)

    def results() -> Iterator[Result]:
        for done in parallel(joblib.delayed(_run_packed)(token, payload, seed, b) for b in batches):
            yield from done

    with one_thread():  # for workers that are threads of this process
        return list(counted(results(), reps, "draw", progress))


def _run_packed(token: str, payload: Array, seed: int, draws: range) -> list[Any]:
    if (found := _unpacked.get(token)) is None:
        _unpacked.clear()
        found = _unpacked[token] = pickle.loads(payload.tobytes())
    job, sizes = found
    with override(**sizes), within_a_call():
        return _run(job, seed, draws)


def _run(
    job: Callable[[np.random.Generator], Result], seed: int, draws: Iterable[int]
) -> list[Result]:
    # BLAS sums in another order on another number of threads, which would change last digits.
    with one_thread():
        return [job(np.random.default_rng([seed, draw])) for draw in draws]
