import shutil
from types import SimpleNamespace

import pytest

from sir_pipeline.cube.on_disk import sweep_to_disk
from sir_pipeline.model.reader import BUILT_IN
from sir_pipeline.pipeline import jobs, lock
from sir_pipeline.pipeline.project import Project
from sir_pipeline.pipeline.session import check_python_for_clusters
from sir_pipeline.pipeline.target import Target

from support import axis, cli, made, own_model, study, write

WORKFLOW = SimpleNamespace(
    is_main_process=False, modifier=SimpleNamespace(modify_path=lambda path, _: path, modify_rulename=str)
)


def test_check_describes_and_writes_nothing(tmp_path):
    result = cli("check", write(tmp_path, study(parameters={"b": axis(0.5, 2, 61), "k": [0.1, 0.2]})), "-d", tmp_path)
    for words in ["dI/dt = b*S*I/N - k*I", "61 values from 0.5 to 2", "122 (61 b × 2 k)", "304 kB", "Memory"]:
        assert words in result.output
    assert [path.name for path in tmp_path.iterdir()] == ["my.yaml"]


def test_init_writes_a_valid_study_and_never_overwrites(tmp_path):
    assert cli("init", tmp_path / "new").exit_code == 0
    path = tmp_path / "new" / "study.yaml"
    assert cli("check", path).exit_code == 0
    path.write_text("mine")
    assert (cli("init", tmp_path / "new").exit_code, path.read_text()) == (2, "mine")


def test_models():
    assert [line.split()[0] for line in cli("models").output.splitlines()] == [*BUILT_IN, "city"]
    assert "square or circle" in cli("models", "city").output
    assert 'Did you mean "sir_vital"' in cli("models", "sir_vitl").output


@pytest.mark.parametrize("command", ["check", "run"])
def test_one_bad_study_stops_all_before_any_work(tmp_path, command):
    result = cli(command, write(tmp_path, study(), "good"), write(tmp_path, study(methd="x"), "bad"), "-d", tmp_path)
    assert result.exit_code == 2 and "bad.yaml, line" in result.stderr
    assert not (tmp_path / "results").exists()


def test_two_studies_cannot_share_a_folder(tmp_path):
    result = cli("check", write(tmp_path / "a", study(), "flu"), write(tmp_path / "b", study(), "Flu"))
    assert result.exit_code == 2 and "share the folder" in result.stderr


def test_a_second_run_on_a_live_folder_is_refused(tmp_path):
    held = lock.acquire(tmp_path / "results")
    result = cli("run", write(tmp_path, study()), "-d", tmp_path)
    held.release()
    assert result.exit_code == 2 and "already at work" in result.stderr


def test_status_follows_a_sweep(tmp_path):
    path = write(
        tmp_path,
        study(
            parameters={"b": axis(0.5, 4, 300), "k": axis(0.1, 0.6, 200)}, time={"end": 100, "step": 0.5}, outputs=[]
        ),
    )
    assert "my: not started" in cli("status", path, "-d", tmp_path).output
    target = Target.read(path, tmp_path / "results")
    sweep_to_disk(target.study, target.staging.final, part=(3, 3))
    for arguments in ([], [path]):
        output = cli("status", *arguments, "-d", tmp_path).output
        assert "25% done: 1 of 4 blocks" in output and "flagged inaccurate, within b = " in output
    sweep_to_disk(target.study, target.staging.final)
    assert "60,000 runs" in cli("status", "-d", tmp_path).output
    write(tmp_path, study())
    assert "earlier version" in cli("status", path, "-d", tmp_path).output


def test_what_each_edit_makes_stale(tmp_path):
    def stamps(data="time,x\n1,1\n2,2\n3,4\n", **keys):
        (tmp_path / "data.csv").write_text(data)
        outputs = {"peaks": {}, "fit": {"data": "data.csv", "observe": {"x": "I"}}, "report": {}} | keys.pop(
            "options", {}
        )
        target = Target.read(
            write(tmp_path, study(**{"parameters": {"b": [1, 2], "k": 0.2}} | keys, outputs=outputs)), tmp_path
        )
        return {name: target.stamp(name) for name in ["cube", *target.requests]}

    def stale(**keys):
        return {name for name, stamp in stamps(**keys).items() if stamp != original.get(name)}

    original = stamps()
    assert stale(parameters={"k": "1/5", "b": ["1.0", "2e0"]}, method="adaptive") == set()
    assert stale(data="time;x\r\n1;1\r\n2;2\r\n3;4\r\n") == set()
    assert stale(data="time,x\n1,1\n2,2\n3,5\n") == {"fit", "report"}
    assert stale(options={"peaks": {"x": "b"}}) == {"peaks", "report"}
    assert stale(options={"curves": {}}) == {"curves", "report"}
    assert stale(description="new") == {"peaks", "fit", "report"}
    assert stale(population=999) == stale(model="sir_mass_action") == {"cube", "peaks", "fit", "report"}


def test_a_new_cube_takes_the_old_figures_away_and_nothing_else(tmp_path):
    folder = made(tmp_path, study(outputs=["peaks", "equilibrium"])).folder
    (folder / "notes.txt").write_text("mine")
    made(tmp_path, study(population=5, outputs=[]))
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["cube.zarr", "notes.txt"]


def test_a_job_refuses_a_study_that_was_edited_under_it(tmp_path):
    path = write(tmp_path, study())
    stamp = Target.read(path, tmp_path).stamp("cube")
    write(tmp_path, study(population=5))
    with pytest.raises(ValueError, match="changed while"):
        jobs.sweep(jobs.target_of(path, stamp), stamp, None, None)


@pytest.mark.parametrize(("side", "fewest", "most"), [(10, 0, 0), (10**4, 2, 10), (10**5, 10, 100), (10**6, 100, 400)])
def test_jobs_are_few_for_small_sweeps_and_hundreds_at_most(tmp_path, side, fewest, most):
    path = write(tmp_path, study(parameters={"b": axis(0.5, 2, side), "k": axis(0.1, 0.6, side)}, trajectories=False))
    [rules], wildcards = Project({"studies": str(path)}, WORKFLOW).sweeps, SimpleNamespace(study="my", part="1")
    assert fewest <= len(rules.parts(wildcards)) <= most
    assert rules.megabytes(wildcards, 4, 2) == 2 * rules.megabytes(wildcards, 4, 1) < 4000
    assert rules.minutes(wildcards, 4, 2) == 2 * rules.minutes(wildcards, 4, 1)


def test_check_points_out_likely_slips(tmp_path):
    model = own_model({"S -> I": "b*I/N", "I -> R": "k*I"}, "b k")
    output = cli("check", write(tmp_path, study(model=model, changes=[{"at": 200, "set": {"b": 0}}]))).output
    assert "S -> I does not depend on S" in output and "I -> R does not" not in output and "after the end" in output


def test_the_summary_tells_of_a_wave_that_is_growing_at_the_end(tmp_path):
    changes = [{"at": 20, "set": {"b": 0.1}}, {"at": "lifted", "set": {"b": "b"}}]
    keys = {"parameters": {"b": 0.5, "k": 0.2, "lifted": [90, 200]}, "population": 1e6, "outputs": []}
    made(tmp_path, study(**keys, changes=changes))
    assert "In 1 run another wave is growing at day 100" in cli("status", "-d", tmp_path).output


def test_another_file_of_the_same_name_does_not_replace_results(tmp_path):
    first = made(tmp_path, study(outputs=[])).source
    other = write(tmp_path / "other", study(population=5))
    for command in ("check", "run"):
        result = cli(command, other, "-d", tmp_path)
        assert (
            result.exit_code == 2
            and "which this study would replace" in result.stderr
            and "--directory" in result.stderr
        )
    moved = shutil.copytree(tmp_path, tmp_path / "moved")
    assert cli("check", write(moved, study(population=5)), "-d", moved).exit_code == 0
    first.unlink()
    assert cli("check", other, "-d", tmp_path).exit_code == 0


def test_names_and_paths_that_snakemake_cannot_take_are_refused(tmp_path):
    assert "<tags>" in cli("check", write(tmp_path, study(), "a<b>c")).stderr
    with pytest.raises(ValueError, match="no spaces"):
        check_python_for_clusters("/my env/bin/python")


def test_other_config_keys_are_left_alone_and_typos_pointed_out(tmp_path, capsys):
    path = str(write(tmp_path, study()))
    assert Project({"studies": path, "samples": [1], "jobs_per_studie": 2}, WORKFLOW).config.jobs_per_study is None
    assert (
        capsys.readouterr().err
        == 'Warning: sir-pipeline ignores the config key "jobs_per_studie". Did you mean "jobs_per_study"?\n'
    )
    assert Project({"summary": "mine", "sir_pipeline": {"studies": path}}, WORKFLOW).config.summary is True
