"""The method that a model's parts call for."""

from structest.dynamic.declaration import Declaration
from structest.dynamic.methods.correlated import Correlated
from structest.dynamic.methods.discrete import Method
from structest.dynamic.methods.saving import EndogenousGrid


def method_of(declaration: Declaration, wages_alone: bool = False) -> Method:
    if declaration.model._saving:
        return EndogenousGrid(declaration)
    return (
        Correlated(declaration, wages_alone)
        if declaration.model._correlated
        else Method(declaration)
    )
