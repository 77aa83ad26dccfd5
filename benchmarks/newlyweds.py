"""Time and memory to simulate couples to their wedding, at one size and at a tenth of it.

python -m benchmarks.newlyweds [COUPLES]
"""

import resource
import sys
import tracemalloc

import structest as st
from benchmarks.turns import once


def measure(couples: int) -> tuple[float, float, float]:
    """Seconds, the peak MB of host arrays, and the peak MB of the process so far."""
    model = st.Newlyweds(couples=couples)
    params = model.published()
    tracemalloc.start()
    seconds = once(lambda: model.tabulate(params))
    arrays = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, arrays, resident / (2**20 if sys.platform == "darwin" else 2**10)


def main(couples: int) -> None:
    one = st.Newlyweds(couples=1)
    print(f"Compilation, once for all sizes: {once(lambda: one.tabulate(one.published())):.1f} s")
    results = {f"{size:,}": measure(size) for size in (couples // 10, couples)}
    small, large = results.values()
    results["ratio"] = (large[0] / small[0], large[1] / small[1], large[2] / small[2])
    print(f"{'couples':>10}{'seconds':>10}{'arrays MB':>12}{'process MB':>12}")
    for label, (seconds, arrays, resident) in results.items():
        print(f"{label:>10}{seconds:>10.2f}{arrays:>12.1f}{resident:>12.1f}")
    print("Targets: about 30 seconds for 100,000 couples, and ratios of at most 12.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
