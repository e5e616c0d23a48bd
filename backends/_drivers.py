"""Choose the `Driver` for a backend. Each loads on first use."""

from ._backend import Backend
from ._frames.driver import Driver


def driver_for(b: Backend) -> Driver:
    if b.name == "NumPy":
        from ._numpy.driver import NumPyDriver

        return NumPyDriver(b)
    if b.name == "PyTorch":
        from ._torch.driver import TorchDriver

        return TorchDriver(b)
    if b.name == "JAX":
        from ._jax.driver import JaxDriver

        return JaxDriver(b)
    if b.name == "MLX":
        from ._mlx.driver import MlxDriver

        return MlxDriver(b)
    if b.name == "Dask":
        from ._dask.driver import DaskDriver

        return DaskDriver(b)
    return Driver(b)
