"""The peers in C and C++. Each is None where it can't be built."""

import ctypes
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

_FLAGS = {
    "spots.c": "cc -mprefer-vector-width=512 -ffast-math -fopenmp-simd",
    "tiny.cc": "c++ -std=c++17 -DNDEBUG -I/usr/include/eigen3",
    "bundle.cc": "c++ -std=c++17 -DNDEBUG -I/usr/include/eigen3",
}


@cache
def _library(source, model=None):
    """It is built once, as the benchmarks start many processes, and Eigen takes a minute."""
    compiler, *flags = _FLAGS[source].split()
    flags += [f"-DWORKLOAD={model}"] if model else []
    path, folder = Path(__file__).with_name(source), Path(__file__).parents[1] / "build"
    code, library = (folder / f"{model or path.stem}.{suffix}" for suffix in ("o", "so"))
    if not library.exists() or library.stat().st_mtime < path.stat().st_mtime:
        # Code that links to Ceres must align its matrices as that library does.
        processor, libraries = ("-march=native", ["-lmvec", "-lm"])
        if source == "bundle.cc":
            processor, libraries = "-mtune=native", ["-lceres", "-lglog"]
        build = [compiler, *flags, "-O3", processor, "-fPIC", "-c", path, "-o", code]
        # Linked without -ffast-math, which would change the rounding mode of the whole process.
        link = [compiler, "-shared", code, "-o", library, *libraries]
        folder.mkdir(exist_ok=True)
        if not shutil.which(compiler) or any(subprocess.run(c).returncode for c in (build, link)):
            return None
    return ctypes.CDLL(str(library))


def _fitter(function, *options):
    def fit(x0, data):
        x = np.empty_like(x0)
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (x0, data, x))
        function(ctypes.c_long(len(x0)), *options, *pointers)
        return x

    return function and fit


def tiny_solver(workload):
    model = {"spots": "Spot", "decay": "Decay", "camera": "Camera"}.get(workload)
    return model and _fitter(getattr(_library("tiny.cc", model), "fit", None))


def bare_c(workload, evaluations):
    return _fitter(getattr(_library("spots.c"), f"fit_{workload}", None), evaluations)


def ceres_bundle(cameras, points, pixels, start):
    """A function from a cost to the cost that Ceres stops at, on its way there."""
    function = getattr(_library("bundle.cc"), "adjust", None)

    def adjust(target):
        arrays = [np.array(a, order="C") for a in (cameras, points, pixels, *start)]
        function.restype = ctypes.c_double
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        return function(ctypes.c_long(len(pixels)), ctypes.c_double(target), *pointers)

    return function and adjust
