"""Saving and loading results."""

import json
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.core import flags
from hedepso_jax.core.named import Named
from tests.core.results import Later, Valleys, assert_same, counting, made

DATA = Path(__file__).parents[1] / "data"
ONE, TWO = counting(3) / 7, counting(3, 2) / 3


class Pair(NamedTuple):
    first: object
    second: object


class Model(eqx.Module):
    layers: list
    activation: object
    name: str = eqx.field(static=True, default="model")


def kept():
    """What data/result-v1.npz holds."""
    x = Named(z=ONE + 1j, a=[TWO.astype(np.float32), (ONE,)], pair=Pair(ONE, {2: TWO}))
    return made(3, x=x, fun=np.array([np.pi, np.nan, 1e300]))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def rewrite(path, without=None, **changes):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name != without}
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | changes)
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    "x",
    [
        TWO,
        [ONE, (TWO, None), [], {}],
        {1: ONE, 10: TWO},
        Named({"z": ONE, "a": TWO, 1: -ONE, "1": 2 * ONE}),
        {"a.b": ONE, "a_b": -ONE, "a": {"b": TWO}, "../é\0": 2 * ONE, "": -TWO},
        [ONE * (1 + 2j), ONE > 0, ONE.astype(jnp.bfloat16), np.array(["oak", "elm", "ash"])],
    ],
    ids=["array", "sequences", "int keys", "named", "awkward keys", "types"],
)
def test_a_result_comes_back_as_it_was(x, path):
    made(3, x=x).save(path)
    assert_same(hp.Result.load(str(path)), made(3, x=x))


def test_one_run_of_jax_arrays_without_history(tmp_path):
    path = tmp_path / "new" / "fit"
    jax.device_put(made(history=None)).save(path)
    assert_same(hp.Result.load(path), made(history=None))
    with np.load(path, allow_pickle=False) as archive:
        assert archive["x.tau"] == 0.5


def test_a_32_bit_process_keeps_every_digit(path):
    made(3, fun=np.array([1 + 2e-15, 1 + 1e-15, 1e300])).save(path)
    with flags.in_precision(np.dtype(np.float32)):
        loaded = hp.Result.load(path)
        assert loaded.best().fun.item() == loaded[1].fun.item() == 1 + 1e-15
        assert loaded.success.all() and "best run: [1]" in repr(loaded)


def test_the_kept_file_of_format_1_opens():
    assert_same(hp.Result.load(DATA / "result-v1.npz", like=kept().x), kept())


def test_a_class_is_a_dict_by_path_until_a_template_restores_it(path):
    result = made(3, x={"model": Model([Pair(ONE, TWO)], np.tanh), "gain": ONE})
    result.save(path)
    by_path = {"layers.0.first": ONE, "layers.0.second": TWO}
    assert_same(hp.Result.load(path).x, {"model": by_path, "gain": ONE})
    template = {"gain": 0, "model": Model([Pair(0.0, np.zeros(2))], np.tanh)}
    for like in (template, result[:2], result[0]):
        assert eqx.tree_equal(hp.Result.load(path, like=like).x, result.x)


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        ([Pair(0, np.zeros(5)), 0], r"'second' has shape \(5,\)"),
        ([Pair(0, None), 0], "lacks 'second'"),
        ([Pair(0, 0), Pair(0, 0)], "Pair where the file has an array"),
        ([Pair(0, 0)], "a list of 2"),
    ],
)
def test_a_template_that_does_not_fit_is_refused(like, cause, path):
    made(3, x=[Pair(ONE, TWO), ONE]).save(path)
    with pytest.raises(ValueError, match=f"like does not fit.*{cause}"):
        hp.Result.load(path, like=like)


def test_optional_fields_need_no_new_version(path):
    x = Pair(ONE, TWO)
    more = {"extras": {"fit": TWO}, "valleys": Valleys(Pair(TWO, counting(3, 2, 2)), TWO)}
    result = made(3, cls=Later, x=x, at_bounds=Pair(ONE > 0, TWO > 1), **more)
    result.save(path)
    assert_same(Later.load(path, like=Pair(0, np.zeros(2))), result)
    assert_same(Later.load(path, like=result), result)
    with pytest.warns(hp.HeDEPSOWarning, match="also holds .*extras, valleys"):
        assert_same(hp.Result.load(path).fun, result.fun)
    made(3).save(path)
    assert_same(Later.load(path), made(3, cls=Later))


def flip_a_bit(path):
    contents = bytearray(path.read_bytes())
    contents[contents.index(made(3).fun.tobytes())] ^= 1
    path.write_bytes(contents)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "damaged"),
        (flip_a_bit, "damaged.*CRC"),
        (lambda path: rewrite(path, without="x.tau"), "damaged.*x.tau"),
        (lambda path: rewrite(path, fields=[]), "damaged"),
        (lambda path: rewrite(path, version=2, fields=None), "format version 2.*Upgrade"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_text("tau,fun"), "no .npz file"),
        (lambda path: np.savez(path, x=np.array([{}])), "without a result's header"),
        (lambda path: path.write_bytes((DATA / "checkpoint-v2.npz").read_bytes()), "a checkpoint"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(spoil, cause, path):
    made(3).save(path)
    spoil(path)
    with pytest.raises(ValueError, match=f"fit.npz.*{cause}"):
        hp.Result.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    made(3).save(path)
    with pytest.raises(TypeError, match=r"x\.0 holds Python objects"):
        made(x=[object()]).save(path)
    with pytest.raises(TypeError, match="save it outside"):
        jax.eval_shape(lambda result: result.save(path), made())
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match=r"fit\.npz.*No space"):
        made(2).save(path)
    assert_same(hp.Result.load(path), made(3))
    assert list(path.parent.iterdir()) == [path]


def test_a_bad_path_is_refused(path):
    with pytest.raises(FileNotFoundError):
        hp.Result.load(path)
    with pytest.raises(ValueError, match="is a folder"):
        made().save(path.parent)
    with pytest.raises(TypeError, match="path of a file"):
        made().save(3)
