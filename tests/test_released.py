"""What commit 98bdcae offered still works, and what it wrote still opens. Never write its files anew."""

import json
import pickle
import zipfile

import numpy as np
import pytest

import gcgpu
from tests.released import CHECKPOINTS, DATA, interface, observe

RELEASED = json.loads((DATA / "interface-98bdcae.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def written(name):
    with zipfile.ZipFile(DATA / "written-by-98bdcae.zip") as archive:
        return archive.read(name)


def unpickled(name):
    return pickle.loads(written(f"{name}.pickle"))


OBSERVATIONS = json.loads(written("observations.json"))


@pytest.fixture(scope="module")
def present():
    return interface()


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_released_call_still_binds_alike(present, name):
    released, parameters = RELEASED["signatures"][name], present["signatures"][name]
    positional = [each for each in released if each["kind"] in POSITIONAL]
    assert parameters[: len(positional)] == positional
    assert [each for each in released if each not in parameters] == []
    added = [each for each in parameters if each not in released]
    assert [each for each in added if each["default"] is None and each["kind"] not in VARIADIC] == []


@pytest.mark.parametrize("section", ["members", "bases"])
def test_classes_keep_their_members_and_bases(present, section):
    for name, released in RELEASED[section].items():
        assert set(released) <= set(present[section][name]), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(present, command):
    released, flags = RELEASED["flags"][command], present["flags"][command]
    for flag, before in released.items():
        assert flags[flag]["nargs"] == before["nargs"], flag
        assert not flags[flag]["choices"] or set(flags[flag]["choices"]) >= set(before["choices"]) > set(), flag
    for flag, now in flags.items():
        assert not now["required"] or released[flag]["required"], flag


def assert_observed(thing, recorded):
    found = observe(thing)
    for key, expected in recorded.items():
        if expected is None or isinstance(expected, str):
            assert found[key] == expected, key
        else:
            np.testing.assert_allclose(np.array(found[key], float), expected, rtol=1e-9, atol=1e-10, err_msg=key)


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_a_released_pickle_gives_the_recorded_values(name):
    thing = unpickled(name)
    assert_observed(thing, OBSERVATIONS[name])
    assert_observed(pickle.loads(pickle.dumps(thing)), OBSERVATIONS[name])


def test_a_released_implicit_domain_can_still_be_saved_with_a_solution(tmp_path):
    gcgpu.solve(gcgpu.Problem(unpickled("implicit"), 0.1, 0), 0.25).save(tmp_path / "u.npz")
    np.testing.assert_allclose(gcgpu.load(tmp_path / "u.npz").domain.bounds, [[0], [2]], atol=1e-12)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_released_checkpoint_resumes(tmp_path, name):
    problem_name, keywords = CHECKPOINTS[name]
    problem, seen = unpickled(problem_name), []
    path = tmp_path / "run.ckpt"
    path.write_bytes(written(f"{name}.ckpt"))
    resumed = gcgpu.solve(problem, checkpoint=path, callback=seen.append, **keywords)
    assert resumed.history[: -len(seen)][-1].iteration == 1 < seen[0].iteration
    np.testing.assert_allclose(resumed.values, gcgpu.solve(problem, **keywords).values, rtol=0, atol=3e-8)
