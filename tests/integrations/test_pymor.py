import pickle

import numpy as np
import pytest
from truth import assert_close

import stiefel_any as st
from stiefel_any import subspaces

pm = pytest.importorskip("pymor.basic")
adapter = pytest.importorskip("stiefel_any.integrations.pymor")


@pytest.fixture(scope="module")
def study():
    """A thermal block with two conductivities, and POD bases at five values of the first."""
    pm.set_log_levels({"pymor": "ERROR"})
    fom, _ = pm.discretize_stationary_cg(pm.thermal_block_problem((2, 1)), diameter=1 / 8)
    product, rates = fom.h1_0_product, [0.2, 0.4, 0.6, 0.8, 1.0]

    def basis(first):
        snapshots = fom.solution_space.empty()
        for second in (0.8, 0.9, 1.0):
            snapshots.append(fom.solve([first, second]))
        return pm.pod(snapshots, product=product, modes=2)[0]

    return fom, product, rates, [basis(rate) for rate in rates]


def test_an_interpolated_basis_makes_a_reduced_model(study):
    fom, product, rates, bases = study
    mus = [pm.Mu(first=rate) for rate in rates]
    f = adapter.interpolate(mus, bases, product=product, kind="cubic", scale="log")
    basis, mu = f(pm.Mu(first=0.3)), fom.parameters.parse([0.3, 0.85])
    assert basis in fom.solution_space
    assert_close(basis.gramian(product), np.eye(2), 1e-13)

    def error(basis):
        reductor = pm.StationaryRBReductor(fom, basis, product=product)
        return (reductor.reconstruct(reductor.reduce().solve(mu)) - fom.solve(mu)).norm(product)[0]

    assert error(basis) < min(error(bases[0]), error(bases[1]))
    arrays = [U.to_numpy() for U in bases]
    plain = subspaces.interpolate(rates, arrays, kind="cubic", scale="log", mass=product.matrix)
    for found in (basis, f({"first": 0.3}), f(0.3), f([mus[0], pm.Mu(first=0.3)])[1]):
        assert_close(found.to_numpy(), plain(0.3), 1e-13)
    assert_close(pickle.loads(pickle.dumps(f))(0.3).to_numpy(), plain(0.3), 1e-13)


def test_parameters_with_several_components(study):
    _, product, _, bases = study
    corners = [[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.4]]
    f = adapter.interpolate([pm.Mu(k=x) for x in corners], bases, product=product, kind="rbf")
    assert adapter.call(subspaces.distance, f(pm.Mu(k=[1, 0])), bases[1], product=product) < 1e-12
    with pytest.raises(ValueError, match="columns"):
        f(pm.Mu(other=[1, 0]))


def test_any_function_with_a_product_that_has_no_matrix(study):
    _, product, _, bases = study
    B, arrays = product.matrix, [U.to_numpy(ensure_copy=True) for U in bases]
    identity = pm.IdentityOperator(product.source)
    opaque = pm.ConcatenationOperator([product, identity])
    assert not hasattr(adapter.as_mass(opaque), "tocsr")
    assert adapter.as_mass(identity) is None
    for given in (product, opaque):
        found = adapter.call(subspaces.angles, bases[0], bases[1][:1], product=given)
        assert_close(found, subspaces.angles(arrays[0], arrays[1][:, :1], mass=B), 1e-13)
        found = adapter.call(subspaces.median, bases, initial=bases[1], product=given).point
        assert_close(found.to_numpy(), subspaces.median(arrays, mass=B).point, 1e-8)
        found = adapter.call(st.align, bases, mode="rotation", product=given)[3]
        assert_close(found.to_numpy(), st.align(arrays, mode="rotation", mass=B)[3], 1e-13)
        found = adapter.call(st.riemannian_gradient, *bases[:2], product=given)
        assert_close(found.to_numpy(), st.riemannian_gradient(*arrays[:2], mass=B), 1e-12)
    assert all((U.to_numpy() == before).all() for U, before in zip(bases, arrays, strict=True))


@pytest.mark.parametrize("module", [st, subspaces])
def test_tables_stay_numbers_and_minima_become_vectors(module):
    angles = np.array([0.0, 0.2, 0.7])
    frames = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)[..., None]
    bases = list(map(pm.NumpyVectorSpace.from_numpy, frames))
    for count in (2, 3):  # a table of three has the shape of three vectors
        table = adapter.call(module.pairwise_distances, bases[:count])
        assert_close(table, abs(angles[:count, None] - angles[:count]), 1e-13)
    e = frames[0]
    found = adapter.call(
        module.minimize, lambda U: -(U[0, 0] ** 2), bases[2], gradient=lambda U: -2 * U[0] * e
    )
    assert_close(found.point.to_numpy(), e, 1e-9)


def test_bad_input(study):
    fom, product, rates, bases = study
    with pytest.raises(ValueError, match=r"not orthonormal.*product="):
        adapter.interpolate(rates, bases)
    with pytest.raises(ValueError, match="no inner product"):
        adapter.interpolate(rates, bases, product=fom.operator)
    with pytest.raises(TypeError, match="pyMOR Operator"):
        adapter.interpolate(rates, bases, product=product.matrix)
    with pytest.raises(ValueError, match="one space"):
        adapter.interpolate(rates, bases, product=pm.NumpyMatrixOperator(np.eye(3)))
    with pytest.raises(ValueError, match="Truncate"):
        adapter.interpolate([0, 1], [bases[0], bases[1][:1]], product=product)
    with pytest.raises(TypeError, match="No argument is a VectorArray"):
        adapter.call(st.project, np.eye(2))
