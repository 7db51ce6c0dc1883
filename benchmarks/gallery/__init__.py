"""Models from many fields, each written as its users would write it, with no thought of speed."""

from . import dynamics, equilibria, geometry, ordinary, signals

MODELS = {
    make.__name__: make
    for field in (signals, dynamics, geometry, equilibria, ordinary)
    for make in field.MODELS
}
