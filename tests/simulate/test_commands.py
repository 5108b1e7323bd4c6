import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmwave.errors import InputError, SimulatorError
from hmwave.simulate.job import Job, RunFailed
from hmwave.simulate.results import read_results


def test_arguments_and_templates_are_filled_exactly_and_never_evaluated(bench):
    bench.write("model.sh", 'printf "%s\\n" "$@"; echo 1 > results.json')
    deck = b"caf\xe9 {{x}} {{ A/(A+C) }}\r\n{% raw %} {{1, 2}} {x} {{ n }}\r\n"
    (bench.folder / "deck").write_bytes(deck)
    words = ["--x={x}", "{A/(A+C)}", "$(touch no); *", "{{x}}", '{"a": {n}}', "${HOME}", "deck"]
    parameters = {"x": 0.1 + 0.2, "A/(A+C)": 1e-300, "n": 3}
    command = ["sh", "model.sh", *words, "{run}", "{study}/mesh"]
    [outcome] = bench.run([parameters], command=command, templates="deck", inputs=list(parameters))
    assert outcome.outputs == {"y": 1}
    assert bench.read(outcome.log).splitlines() == [
        *("--x=0.30000000000000004", "1e-300", "$(touch no); *", "{x}", '{"a": 3}', "${HOME}"),
        *("deck", "0", f"{bench.folder}/mesh"),
    ]
    filled = b"caf\xe9 0.30000000000000004 1e-300\r\n{% raw %} {{1, 2}} {x} 3\r\n"
    assert (bench.folder / "runs/0/deck").read_bytes() == filled
    assert json.loads(bench.read("runs/0/parameters.json")) == parameters


def test_an_argument_that_names_a_template_means_its_filled_copy(bench):
    (bench.folder / "decks").mkdir()
    bench.write("decks/input", "{{ x }}")
    bench.write("results.json", "left from an earlier trial")
    command = ["cp", "decks/input", "results.json"]
    assert bench.run([5], command=command, templates=["decks/input"])[0].outputs == {"y": 5}


def test_each_way_to_fail_has_its_reason_and_leaves_no_process(bench):
    script = """\
        #!/bin/sh
        sleep 600 &
        case {{ x }} in
          0) echo 1 > results.json; echo diverged >&2; exit 3;;
          1) kill -SEGV $$;;
          2) echo 1 > result.json;;
          3) echo '{"y": 1' > results.json;;
          4) echo 7 > results.json;;
        esac
    """
    bench.write("run.sh", script)
    (bench.folder / "run.sh").chmod(0o755)
    outcomes = bench.run(range(5), command=["./run.sh"], templates=["run.sh"])
    assert outcomes[0].reason == "exited with status 3: diverged"
    assert outcomes[1].reason == "was killed by SIGSEGV"
    assert outcomes[2].reason.endswith("wrote no results.json. Did you mean 'result.json'?")
    assert "not valid JSON" in outcomes[3].reason
    assert [outcome.outputs for outcome in outcomes] == [{}] * 4 + [{"y": 7}]
    assert bench.read(outcomes[0].log).startswith("diverged")
    assert not bench.processes()


def test_a_timeout_ends_children_that_ignore_sigterm_or_lead_their_own_group(bench):
    command = ["bash", "-c", "set -m; (trap '' TERM; sleep 600) & sleep 600"]
    assert bench.run([0], command=command, timeout=0.3)[0].reason == "timed out after 0.3 s"
    assert not bench.processes()


def test_a_retry_starts_in_a_clean_folder(bench):
    script = "test -e ../../tried && echo 2 > new && ls > seen && mv new results.json && exit;"
    script += "touch ../../tried junk; exit 1"
    assert bench.run([0], command=["sh", "-c", script], retries=3)[0].outputs == {"y": 2}
    assert "junk" not in bench.read("runs/0/seen")
    assert (bench.folder / "runs/0.1/junk").exists()


def test_a_moved_study_keeps_its_results(bench):
    bench.run([4], command=["sh", "-c", "echo hello; echo {x} > results.json"])
    bench.folder = shutil.copytree(bench.folder, bench.folder.with_name("copy"))
    [outcome] = bench.run([4], command=["false"])
    assert (outcome.outputs, bench.read(outcome.log)) == ({"y": 4}, "hello\n")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"command": ["./modle"]}, "no program './modle'"),
        ({"command": ["echo {x}"]}, "separate items"),
        ({"command": ["./deck"]}, "chmod"),
        ({"command": ["echo", "{xx}"]}, "{xx} names no parameter. Did you mean 'x'"),
        ({"command": ["echo"], "templates": ["dek"]}, "cannot read .*dek"),
        ({"command": ["echo"], "templates": ["deck"]}, "line 2: {{ x \\* 2 }} names no parameter"),
    ],
)
def test_a_bad_set_up_is_refused_on_opening(bench, settings, message):
    bench.write("deck", "{{ x }}\n{{ x * 2 }}")
    with pytest.raises(InputError, match=message):
        bench.run([], **settings)
    assert not (bench.folder / "runs").exists()


def test_an_unwritable_folder_stops_the_study_and_fails_no_run(bench):
    bench.write("runs", "a file in the way")
    with pytest.raises(SimulatorError, match="Cannot write"):
        bench.run([1], command=["true"])


FORMS = [
    '{{"y": {y}, "z": {z}}}',
    '[{{"y": [{y}], "z": [{z}]}}]',
    "y,z\n{y},{z}\n",
    "# z y\n {z} {y}\n",
    "note;Y;z\r\nfine;{y};{z}\r\n",
    "step 1\ny = 99\ny = {y}\nz: {z}\n",
    "name,value\ny,{y}\nz,{z}\n",
]
numbers = st.floats(-1e100, 1e100)


@given(form=st.sampled_from(FORMS), y=numbers, z=numbers)
def test_results_read_back_exactly_in_every_form(tmp_path_factory, form, y, z):
    path = tmp_path_factory.getbasetemp() / "results"
    path.write_text(form.format(y=f"{y:.17e}", z=f"{z:.17e}"))
    results = read_results(path, Job(path.parent, 1, {}, ("y",)))
    assert (results["y"], results["z"]) == (y, z)


def test_awkward_results(tmp_path):
    def read(text):
        (tmp_path / "out").write_text(text)
        return read_results(tmp_path / "out", Job(tmp_path, 1, {}, ("y",)))

    assert read(" 1.5D+03\n") == 1500
    with pytest.raises(RunFailed):  # ambiguous, so not read as y = 2020
        read("y,2020\n1,2\n")
    assert read("t,y\n0,1\n1,2\n")["y"].values.tolist() == [1, 2]
    with pytest.raises(RunFailed, match="2 rows"):
        read("a,b,y\n0,0,1\n1,1,2\n")
