"""The installed node executables as separate processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from support import CONFIG, ROBOT_BUNDLE


def executable(name):
    prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    return next(path for prefix in prefixes if (path := Path(prefix, "lib", "deepdecs_ros", name)).is_file())


class Processes:
    """On leaving, each that still runs gets Ctrl-C, and must end cleanly."""

    def __init__(self, folder):
        self._folder, self.running, self._commands = folder, {}, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.running.values():
            process.send_signal(signal.SIGINT)
        try:
            codes = {name: process.wait(30) for name, process in self.running.items()}
        finally:
            for process in self.running.values():
                process.kill()
        for name, code in codes.items():
            assert code == 0 and "Traceback" not in self.log(name), f"{name} ended with {code}: {self.log(name)}"

    def start(self, kind, namespace, name=None, remap=(), **parameters):
        name, parameters = name or kind, {"bundle": ROBOT_BUNDLE, **parameters}
        command = [executable(kind), "--ros-args", "--params-file", CONFIG / "nodes.yaml"]
        for rule in (f"__ns:={namespace}", f"__node:={name}", *remap):
            command += ["-r", rule]
        # As launch does it: of two files the later wins, while -p loses to a file's wildcard.
        overrides = self._log_file(f"{namespace}/{name}").with_suffix(".yaml")
        lines = [f"    {key}: {value}" for key, value in parameters.items()]
        overrides.write_text("\n".join([f"{namespace}/{name}:", "  ros__parameters:", *lines, ""]))
        self.run(f"{namespace}/{name}", [*command, "--params-file", overrides])

    def run(self, name, command):
        self._commands[name] = command
        with self._log_file(name).open("w") as log:
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            self.running[name] = subprocess.Popen(command, stdout=log, stderr=log, env=environment)

    def restart(self, name):
        """As it was last started."""
        self.run(name, self._commands[name])

    def deploy(self, namespace, without=(), **options):
        for kind in ("features", "perception", "controller", "gate", "drift_monitor"):
            if kind not in without:
                self.start(kind, namespace, **options)
        for verifier in ("confidence", "gloro"):
            self.start("verifier", namespace, f"{verifier}_verifier", verifier=verifier, **options)

    def kill(self, name):
        self.running[name].kill()
        self.wait(name)

    def wait(self, name, seconds=240):
        code = self.running[name].wait(seconds)
        del self.running[name]
        return code

    def log(self, name):
        return self._log_file(name).read_text()

    def _log_file(self, name):
        return self._folder / f"{name.replace('/', '_')}.log"
