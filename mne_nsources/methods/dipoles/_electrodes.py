"""Allow for an error at each electrode, where whitening has blown it up."""

from dataclasses import replace

import numpy as np

from ... import _constants as const
from ..._numerics import POWERS_OF_TWO
from ...fitting._dipole import Source, residual
from ...fitting._leadfield import Leadfield, make_leadfield
from ...prepare._gain import Gain
from ...prepare._whitener import Whitener
from ._components import Components
from ._geometry import geometry_of


def with_electrode_error(
    components: Components, sources: list[Source], whitener: Whitener, gain: Gain
) -> tuple[Components, Whitener, Leadfield]:
    r"""Whiten again, as if what the dipoles leave were independent at each sensor.

    EEG noise is smooth over the scalp, so the whitener :math:`W` amplifies the fine
    detail that head models get wrong, until a plain response fits no dipole. An
    independent error at each sensor has the whitened covariance
    :math:`\kappa W W^T`, and :math:`\kappa` is the likeliest for the component
    that the dipoles fit worst. That is added to the noise.
    """
    sensors = whitener.matrix * whitener.scales
    variances, vectors = np.linalg.eigh(sensors @ sensors.T)
    rest = (vectors.T @ residual(components.data, sources)) ** 2
    loads = 1 + np.outer(POWERS_OF_TWO, variances / np.median(variances))
    costs = np.log(loads).sum(axis=1) + (1 / loads) @ rest[:, rest.sum(axis=0).argmax()]
    variances = loads[costs.argmin()]
    loaded = whitener.rewhitened(vectors, variances)
    # With a cache of its own, so that the usual lead field stays for the next window.
    leadfield = make_leadfield(replace(gain, cache={}), loaded.matrix, const.N_FIELDS)
    change = (vectors / np.sqrt(variances)).T
    components = replace(
        components,
        data=change @ components.data,
        responses=change @ components.responses,
        noise=np.ones_like(components.noise),
        null=replace(components.null, geometry=geometry_of(leadfield)),
    )
    return components, loaded, leadfield
