"""The polar-light retraction with the Cayley pair in place of expm and logm."""

from ..backends import Backend
from ..backends._frames.tall import Tall
from ..backends._linalg.exponential import cayley_transform
from ..backends._linalg.factorisations import Rotations
from ..backends._linalg.frechet import cayley_frechet
from ..backends._linalg.logarithm import inverse_cayley
from ..backends._typing import Array
from ..geometry.step import Pair, Step
from . import polar_light
from .protocol import Coefficients, Traits

TRAITS = Traits(stretches=("tilts", "halves"), turns_exactly=False)


def retract(b: Backend, step: Step) -> Tall:
    return polar_light.retract(b, step, expm=cayley_transform)


def inverse(b: Backend, pair: Pair) -> Tall:
    return polar_light.inverse(b, pair, logm=inverse_cayley)


def differential(b: Backend, step: Step, change: Step) -> Tall:
    return polar_light.differential(b, step, change, frechet=cayley_frechet)


def curve(b: Backend, A: Array, H: Array) -> Coefficients:
    return polar_light.curve(b, A, H, Rotations.cayley)
