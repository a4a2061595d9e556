import codecs
import sys

import pytest

import sparsefir as sf
from lmi_cases import backend_or_skip
from sparsefir import examples, lmi
from sparsefir._configuration import select_backends


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def all_but_scs(monkeypatch):
    """Make scs the one backend that cannot run, whatever is installed."""
    for name in "cvxopt", "picos:qics", "clarabel":
        monkeypatch.setattr(type(lmi.get_backend(name)), "unavailable", lambda self: None)
    monkeypatch.setitem(sys.modules, "scs", None)


def test_the_order_of_precedence(folder, monkeypatch, all_but_scs):
    assert select_backends().name == "native"
    for file, name in ("sparsefir", "cvxopt"), ("named", "clarabel"), ("given", "picos:qics"):
        (folder / f"{file}.toml").write_text(f'backend = "{name}"')
    assert select_backends().name == "cvxopt"
    monkeypatch.setenv("SPARSEFIR_CONFIG", "named.toml")
    assert select_backends().name == "clarabel"
    monkeypatch.setenv("SPARSEFIR_BACKEND", "")
    assert select_backends(config=folder / "given.toml").name == "picos:qics"
    monkeypatch.setenv("SPARSEFIR_BACKEND", " Native ")
    assert select_backends(config="given.toml").name == "native"
    assert select_backends("picos:cvxopt", "given.toml").name == "picos:cvxopt"


def test_only_a_list_falls_back(monkeypatch, all_but_scs):
    with pytest.raises(sf.BackendError, match="scs cannot run"):
        select_backends("scs")
    assert select_backends(["scs", "clarabel", "native"]).name == "clarabel"
    monkeypatch.setenv("SPARSEFIR_BACKEND", "scs, cvxopt")
    assert select_backends().name == "cvxopt"
    monkeypatch.setenv("SPARSEFIR_BACKEND", "scs,")
    with pytest.raises(sf.BackendError, match="SPARSEFIR_BACKEND: Backend scs cannot run"):
        select_backends()


def test_a_backend_for_each_step(all_but_scs):
    mine = lmi.get_backend("cvxopt", kkt="qr")
    selection = select_backends({"K": mine, "f0": ["scs", "clarabel"]})
    assert selection.name == "native, K=cvxopt, F0=clarabel"
    assert selection.for_step("K") is mine
    assert selection.for_step("P").name == "native"
    assert select_backends({"default": mine}).for_step("P") is mine
    assert select_backends(selection.name).name == selection.name


def test_the_options_of_the_file_apply_wherever_the_name_came_from(folder, all_but_scs):
    (folder / "sparsefir.toml").write_text("""
        version = 1
        backend = ["scs", "native"]
        steps = {K = "picos:qics"}
        [options.cvxopt]
        kkt = "ldl"
        [options."picos:qics"]
        tolerance = 1e-5
    """)
    assert select_backends().name == "native, K=picos:qics"
    assert select_backends().for_step("K").tolerance == 1e-5
    assert select_backends("cvxopt").for_step("K").kkt == "ldl"


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "cp1252")],
)
def test_a_file_saved_on_windows(folder, mark, encoding, all_but_scs):
    text = '# réglages\r\nbackend = "cvxopt"\r\n\r\n[options.cvxopt]\r\nkkt = "qr"'
    (folder / "sparsefir.toml").write_bytes(mark + text.encode(encoding))
    assert select_backends().default.kkt == "qr"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("cvxpot", "Did you mean 'cvxopt'"),
        ("mosek", "Did you mean 'picos:mosek'"),
        ("picos:qcis", "Did you mean 'picos:qics'"),
        ("picos", "picos:cvxopt"),
        ("native:fast", "Did you mean 'native'"),
        (["native", "clarable"], "Did you mean 'clarabel'"),
        ({"FO": "native"}, "Unknown step 'FO'. Did you mean 'F0'"),
        ([], "empty"),
        (3, "a name or an instance"),
        (lmi.Backend, "a name or an instance"),
    ],
)
def test_a_bad_choice_is_refused(choice, message):
    with pytest.raises(sf.InputError, match=message):
        select_backends(choice)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('backnd = "native"', "Did you mean 'backend'"),
        ('backend = "nativ"', "Did you mean 'native'"),
        ("backend = 1", "a name or an instance"),
        ("backend = native", "not valid TOML"),
        ("version = 3\nnovelty = 1", "Upgrade"),
        ("version = true", "version"),
        ('steps = "native"', "must be a table"),
        ('[steps]\nQ = "native"', "Unknown step"),
        ('backend = "native"\nsteps.default = "scs"', "Keep one"),
        ('[options]\nkkt = "chol"', "must be a table"),
        ('[cvxopt]\nkkt = "chol"', r"\[options.\"cvxopt\"\]"),
        ("[options.cvxop]", "Did you mean 'cvxopt'"),
        ("[options.cvxopt]\ntolerence = 1e-6", "Did you mean 'tolerance'"),
        ('[options.cvxopt]\nkkt = ["chol"]', "Unknown KKT solver"),
    ],
)
def test_a_bad_file_is_refused_even_if_the_argument_decides(folder, text, message):
    (folder / "sparsefir.toml").write_text(text)
    with pytest.raises(sf.InputError, match=f"sparsefir.toml: .*{message}"):
        select_backends("native")


def test_a_named_file_must_exist(monkeypatch):
    with pytest.raises(sf.InputError, match="no such file"):
        select_backends(config="absent.toml")
    monkeypatch.setenv("SPARSEFIR_CONFIG", "absent.toml")
    with pytest.raises(sf.InputError, match="no such file"):
        select_backends()


def design(**options):
    example = examples.get("example1-order0")
    return sf.synthesize(example.plant, example.pattern, mu=24, strategy="lmi", **options)


@pytest.mark.parametrize("source", ["variable", "file"])
@pytest.mark.parametrize("name", ["native", "cvxopt", "picos:qics", "clarabel", "scs"])
def test_example_1_is_certified_by_changing_only_the_setting(name, source, folder, monkeypatch):
    backend_or_skip(name)
    if source == "variable":
        monkeypatch.setenv("SPARSEFIR_BACKEND", name)
    else:
        (folder / "sparsefir.toml").write_text(f'backend = "{name}"')
    result = design()
    assert result.status == "certified"
    assert result.norm**2 < 24
    assert {record.backend for record in result.history} - {"core"} == {name}


def test_each_step_runs_on_its_own_backend():
    result = design(backend={"F0": backend_or_skip("cvxopt"), "default": "native"})
    assert result.status == "certified"
    ran = {(record.step, record.backend) for record in result.history}
    assert {("F0", "cvxopt"), ("P", "native")} <= ran
