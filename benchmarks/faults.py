"""How far a failing array moves the cursor, and how long Stop takes while the service is busy. All simulated."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np

import kinewave
from benchmarks.measuring import simulated, table, trained
from benchmarks.streaming import serving
from kinewave_clients import Control
from tests.support.faults import with_noise, without
from tests.support.service import spikes_of

FROM_NS, TO_NS = 10 * 10**9, 20 * 10**9


def travel() -> Iterator[list[str]]:
    model, healthy = kinewave.load_model(trained(simulated())), spikes_of(kinewave.read_recording(simulated()), 20)
    clean = healthy.decoded(model).values
    for hz in (0, 150, 300, 500):
        spoiled = (
            with_noise(healthy, [one], hz, FROM_NS, TO_NS) if hz else without(healthy, [one], FROM_NS, TO_NS)
            for one in model.used_channels
        )
        paths = (np.cumsum(one.decoded(model).values - clean, axis=0) * model.bin_ns / 1e9 for one in spoiled)
        cm = [np.linalg.norm(path, axis=1).max() for path in paths]
        yield [f"gains {hz} Hz" if hz else "goes silent", f"{np.median(cm):.1f}", f"{max(cm):.1f}"]


def stops() -> Iterator[list[str]]:
    with serving(trained(simulated())) as (addresses, control), ThreadPoolExecutor(96) as pool:
        others, ready = [Control(addresses["http"]) for _ in range(96)], Barrier(97)

        def switch(index: int) -> None:
            ready.wait()
            others[index].switch_channel(channels[index % len(channels)], enabled=index % 2 == 0)

        channels = control.model()["channels"]
        for busy in (False, True):
            taken_ms = []
            for _ in range(5):
                requests = [pool.submit(switch, index) for index in range(96 * busy)]
                if busy:
                    ready.wait()
                time.sleep(0.2)
                start = time.perf_counter()
                control.stop()
                taken_ms.append(1000 * (time.perf_counter() - start))
                for request in requests:
                    request.result()
                control.start()
            yield ["96 electrode requests" if busy else "nothing", f"{np.median(taken_ms):.0f}", f"{max(taken_ms):.0f}"]


if __name__ == "__main__":
    table(["One electrode", "Added travel in 10 s (cm), median", "Worst electrode"], travel())
    table(["Stop, behind", "Answered in (ms), median", "Worst of 5"], stops())
