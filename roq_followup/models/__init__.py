"""The models. Each owns its options, numbers, figures and files, behind `fitting.interface.Model`.

This is the one place that names them. To add one, see docs/code.md.
"""

from ..fitting.interface import Model
from .sine_gaussian.model import SineGaussian
from .wavelets.model import Wavelets

BURST: tuple[type[Model], ...] = (SineGaussian, Wavelets)  # In the order in which they are fitted.
