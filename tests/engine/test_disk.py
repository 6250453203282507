"""Kernels kept on disk: reused when whole and private, and otherwise compiled anew."""

import os

import casadi as ca
import llvmlite.binding as llvm
import numpy as np
import pytest

from epiplan.engine import Pointwise, forget_kernels
from epiplan.engine.codegen import disk

posix = pytest.mark.skipif(os.name != "posix", reason="permissions")


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIPLAN_THREADS", "1")
    monkeypatch.setenv("EPIPLAN_CACHE", str(tmp_path))
    return tmp_path / "kernels"


@pytest.fixture
def compiles(monkeypatch):
    """Whether a new process would compile to evaluate exp(x) * factor. The values are checked."""
    emit, emitted = llvm.TargetMachine.emit_object, []
    monkeypatch.setattr(llvm.TargetMachine, "emit_object", lambda *a: emitted.append(1) or emit(*a))

    def run(factor=3):
        forget_kernels()
        emitted.clear()
        x, points = ca.SX.sym("x"), np.linspace(-1, 1, 11)[None]
        found = Pointwise(x, ca.SX(0, 1), factor * ca.exp(x))(points, np.empty(0))
        assert found == pytest.approx(factor * np.exp(points))
        return bool(emitted)

    return run


def test_a_kernel_compiles_once_for_each_form_and_version(kernels, compiles, monkeypatch):
    assert [compiles(), compiles(), compiles(5), compiles()] == [True, False, True, False]
    monkeypatch.setattr(disk, "__version__", "999")
    assert compiles()


def test_code_for_another_processor_is_not_used(kernels, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv("EPIPLAN_CPU", "generic")
    assert compiles()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_torn_file_is_replaced(kernels, compiles, damage):
    compiles()
    (file,) = kernels.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_one_kernels_file_does_not_pass_for_anothers(kernels, compiles):
    compiles(3), compiles(5)
    first, second = kernels.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert compiles(3) and compiles(5)


@posix
def test_it_is_private_and_a_shared_folder_is_left_alone(kernels, compiles):
    compiles()
    assert not any(path.stat().st_mode & 0o077 for path in (kernels, *kernels.iterdir()))
    kernels.chmod(0o777)
    assert compiles() and compiles(5)
    assert len(list(kernels.iterdir())) == 1


def test_the_least_recently_used_make_room_and_other_files_stay(kernels, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    names = [disk.name_for(letter) for letter in "abcd"]
    for age, name in enumerate(names[:3]):
        disk.write(name, bytes(1000))
        os.utime(kernels / name, (age, age))
    (kernels / "notes.txt").write_bytes(bytes(9000))
    assert disk.read(names[0])
    disk.write(names[3], bytes(1000))
    assert {file.name for file in kernels.iterdir()} == {names[0], *names[2:], "notes.txt"}


def test_it_can_be_off_or_unwritable(kernels, compiles, monkeypatch):
    monkeypatch.chdir(kernels.parent)
    monkeypatch.setenv("EPIPLAN_CACHE", "off")
    assert compiles() and compiles()
    assert not list(kernels.parent.iterdir())
    kernels.write_text("a file, where the folder should be")
    monkeypatch.setenv("EPIPLAN_CACHE", str(kernels.parent))
    assert compiles() and compiles()
