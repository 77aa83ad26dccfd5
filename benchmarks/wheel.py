"""The kernel of the Linux wheel against one built from source. Run `make wheels` first.

python -m benchmarks.wheel [ROUNDS]
"""

import sys
import tempfile
import time
import zipfile
from pathlib import Path

from benchmarks.release import PANEL, ROOT
from benchmarks.turns import in_rotation, process, serve

CALLS = 5


def job(library: str) -> None:
    import numpy as np

    import structest as st
    from structest.engine import kernel
    from structest.estimators.mle.likelihood import Likelihood

    kernel.library_path = lambda: Path(library)
    assert kernel.uses_kernel()
    model = st.Fertility()
    data = model.read(PANEL)
    parameters = model.parameters(data).constrain(start=model.published())
    likelihood = Likelihood(model, parameters, data, np.ones(len(data)))

    def processor_time(method: str, calls: int) -> float:
        began = time.process_time()
        for _ in range(calls):
            getattr(likelihood, method)(parameters.vector("start"))
        return (time.process_time() - began) / calls

    measures = {
        "scores": lambda: processor_time("values_and_scores", CALLS),
        "Hessian": lambda: processor_time("hessian", 1),
    }
    for measure in measures.values():
        measure()
    serve(measures)


def compare(rounds: int) -> None:
    from structest.engine.native.library import library_path

    (wheel,) = (ROOT / "dist").glob("*manylinux*x86_64.whl")
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(wheel) as archive:
        packed = archive.extract(f"structest/engine/native/{library_path().name}", folder)
        with (
            process("benchmarks.wheel", "job", str(library_path()), cores=1) as source,
            process("benchmarks.wheel", "job", packed, cores=1) as built,
        ):
            for name in ("scores", "Hessian"):
                times = in_rotation({"source": (source, name), "wheel": (built, name)}, rounds)
                print(
                    f"{name}: the wheel takes {times['wheel'] / times['source']:.2f} times as long"
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["job"]:
        job(sys.argv[2])
    else:
        compare(int(sys.argv[1]) if sys.argv[1:] else 12)
