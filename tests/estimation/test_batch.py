import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from dglasso_jax._support.precision import x64
from tests.support import N, assert_trees_close, member, python, series, with_gaps

YS = np.stack([series(seed) for seed in range(5)])
WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
folder, rank, address = sys.argv[1], int(sys.argv[2]), sys.argv[3]
if address:
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import dglasso_jax as dg
from dglasso_jax.estimation.sharding import sharded
assert jax.device_count() == 2
ys = np.load(f"{folder}/ys.npy")
np.save(f"{folder}/A{rank}.npy", dg.fit_batch(ys, 15.0, 8.0, R=0.01, chunk_size=2).A)
if not address:
    program = sharded(dg.fit, (), jax.sharding.Mesh(np.array(jax.devices()), ("series",)))
    shared = {"lambda_A": 1.0, "lambda_P": 1.0, "R": 0.1}
    text = program.lower({"y": ys[:4]}, shared).compile().as_text()
    assert "f64[2,200,4]" in text and "f64[4,200,4]" not in text
    assert not any(word in text for word in ("all-reduce", "all-gather", "collective-"))
"""
SHARDED = """
import jax, numpy as np, dglasso_jax as dg
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_enable_x64", True)
ys = np.random.default_rng(0).normal(size=(4, 60, 2))
expected = [dg.fit(y, 3.0, 3.0, R=0.1).A for y in ys]
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2,), ("series",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        batch = jax.device_put(ys, NamedSharding(mesh, PartitionSpec("series")))
        program = jax.jit(jax.vmap(lambda y: dg.fit(y, 3.0, 3.0, R=0.1).A)).lower(batch).compile()
        A = program(batch)
    assert "all-gather" not in program.as_text() and A.sharding.spec[0] == "series"
    np.testing.assert_allclose(A, expected, atol=1e-8)
"""


def test_a_batch_equals_a_loop_whatever_the_chunks():
    weights = np.arange(5.0) * 10
    fits = dg.fit_batch(YS, weights, 8.0, R=0.01, chunk_size=2)
    assert fits.loss_history.shape == (5, 501) and fits.Q.shape == (5, N, N)
    for i in range(5):
        assert_trees_close(member(fits, i), dg.fit(YS[i], weights[i], 8.0, R=0.01), 1e-9)
    warm = dg.fit_batch(YS, weights, 8.0, R=0.01, init=(fits.A, fits.P))
    assert (warm.n_iter == 0).all()


def test_one_bad_series_changes_no_other():
    bad = YS.copy()
    bad[1, 7, 0], bad[3] = np.inf, np.nan
    good, mixed = (
        dg.fit_batch(ys, np.full(5, 15.0), 8.0, R=0.01, chunk_size=2) for ys in (YS, bad)
    )
    assert_array_equal(mixed.converged, [True, False, True, False, True])
    assert_array_equal(mixed.A[::2], good.A[::2])


def test_gaps_are_found_and_an_empty_series_is_reported():
    ys = np.stack([YS[0], with_gaps(YS[1]), YS[2] * np.nan])
    fits = dg.fit_batch(ys, 15.0, 8.0, R=0.01)
    assert_allclose(fits.A[:2], [dg.fit(y, 15.0, 8.0, R=0.01).A for y in ys[:2]], atol=1e-8)
    assert fits.message[2].startswith("no_data")


def test_the_callers_precision_reaches_the_workers():
    with x64(False):
        assert dg.fit_batch(YS, 15.0, 8.0, R=0.01).A.dtype == "float32"


def test_a_result_made_in_64_bit_mode_is_read_after_it():
    fit = dg.fit(YS[0], 15.0, 8.0, R=0.01)
    with x64(False):
        assert_allclose(np.asarray(fit.Q) @ np.asarray(fit.P), np.eye(N), atol=1e-12)
        assert fit.converged and fit.message.startswith("converged")


def test_masked_arrays_keep_their_masks_inside_a_list():
    gappy = with_gaps(YS[1])
    masked = np.ma.array(np.nan_to_num(gappy, nan=-50), mask=np.isnan(gappy))
    expected = dg.fit(gappy, 15.0, 8.0, R=0.01).A
    assert_allclose(dg.fit_batch([masked, masked], 15.0, 8.0, R=0.01).A[1], expected, atol=1e-8)
    assert_allclose(dg.fit(list(masked), 15.0, 8.0, R=0.01).A, expected, atol=1e-8)


def test_wrong_shared_arguments_raise():
    with pytest.raises(ValueError, match="lambda_A must be non-negative"):
        dg.fit_batch(YS, -1.0, 8.0, R=0.01)
    with pytest.raises(ValueError, match="ys must be of shape"):
        dg.fit_batch(YS[0], 1.0, 8.0, R=0.01)
    with pytest.raises(ValueError, match="vmap"):
        jax.jit(lambda ys: dg.fit_batch(ys, 1.0, 1.0, R=0.01))(YS)


def test_two_devices_share_the_batch_without_talking(tmp_path):
    np.save(tmp_path / "ys.npy", YS)
    python("-c", WORKER, tmp_path, 0, "", JAX_NUM_CPU_DEVICES="2")
    assert_allclose(np.load(tmp_path / "A0.npy"), dg.fit_batch(YS, 15.0, 8.0, R=0.01).A, atol=1e-10)


def test_a_sharded_vmap_gathers_no_data():
    assert python("-c", SHARDED, JAX_NUM_CPU_DEVICES="2").returncode == 0


def test_two_processes_each_get_the_whole_result(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the collectives listen on the host name's address, which is not loopback here")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    np.save(tmp_path / "ys.npy", YS)
    with ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                lambda rank: python("-c", WORKER, tmp_path, rank, address, no_proxy="127.0.0.1"),
                (0, 1),
            )
        )
    expected = dg.fit_batch(YS, 15.0, 8.0, R=0.01).A
    for rank in (0, 1):
        assert_allclose(np.load(tmp_path / f"A{rank}.npy"), expected, atol=1e-10)
