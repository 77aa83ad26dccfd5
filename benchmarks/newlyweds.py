"""Time and memory to simulate couples to their wedding, at one size and at a tenth of it.

python benchmarks/newlyweds.py [COUPLES]
"""

import resource
import sys
import time
import tracemalloc

import structest as st


def measure(couples: int) -> tuple[float, float, float]:
    """Seconds, the peak MB of host arrays, and the peak MB of the process so far."""
    model = st.Newlyweds(couples=couples)
    params = model.published()
    tracemalloc.start()
    started = time.perf_counter()
    model.tabulate(params)
    seconds = time.perf_counter() - started
    arrays = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, arrays, resident / (2**20 if sys.platform == "darwin" else 2**10)


def main(couples: int) -> None:
    started = time.perf_counter()
    one = st.Newlyweds(couples=1)
    one.tabulate(one.published())
    print(f"Import and compilation, once for all sizes: {time.perf_counter() - started:.1f} s")
    results = {f"{size:,}": measure(size) for size in (couples // 10, couples)}
    small, large = results.values()
    results["ratio"] = (large[0] / small[0], large[1] / small[1], large[2] / small[2])
    print(f"{'couples':>10}{'seconds':>10}{'arrays MB':>12}{'process MB':>12}")
    for label, (seconds, arrays, resident) in results.items():
        print(f"{label:>10}{seconds:>10.2f}{arrays:>12.1f}{resident:>12.1f}")
    print("Targets: about 30 seconds for 100,000 couples, and ratios of at most 12.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
