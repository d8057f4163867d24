"""The neuron of events.py in Brian2's standalone C++, as a script.

It imports nothing of ours, so that another interpreter can run it. It reads its settings as
JSON, and prints the seconds of compiling and each run's seconds and spike counts.
"""

import json
import sys
import tempfile
import time

import brian2 as b2

EQUATIONS = """
dv/dt = (drive - v) / second + noise * xi / sqrt(second) : 1
count : integer
"""


def measure(folder, constants, span, steps, paths, runs):
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.defaultclock.dt = span / steps * b2.second
    neurons = b2.NeuronGroup(
        paths,
        EQUATIONS,
        threshold="v >= 1",
        reset="v = 0; count += int(t >= warm_up * second)",
        method="euler",
        namespace=constants,
    )
    start = time.perf_counter()
    b2.Network(neurons).run(span * b2.second, namespace={})
    b2.device.build(folder, run=False, with_output=False)
    compiling, results = time.perf_counter() - start, []
    for _ in range(runs):  # Each seeds itself afresh.
        b2.device.run(folder, with_output=False)
        # Brian2's own clock of its loop, which leaves out starting and writing files.
        results.append([b2.device._last_run_time, neurons.count[:].tolist()])
    return compiling, results


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(measure(folder, **json.loads(sys.argv[1]))))
