"""The models. Each owns its options, numbers, figures and files, behind `fitting.interface.Model`.

This is the one place that names them. To add one, see docs/code.md.
"""

from ..fitting.interface import Model
from .binary.model import Binary
from .residual.model import ResidualTest
from .sine_gaussian.model import SineGaussian
from .wavelets.model import Wavelets

# The models of each command, in the order in which they are fitted.
BURST: tuple[type[Model], ...] = (SineGaussian, Wavelets)
BINARY: tuple[type[Model], ...] = (Binary, ResidualTest)
ANALYSES = {"burst": BURST, "binary": BINARY}  # By the key "analysis" of result.json.
