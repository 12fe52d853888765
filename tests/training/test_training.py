import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gasfm_cli import GasfmError, InputError, reconstruct, train
from gasfm_cli.geometry.normalization import normalize_views, pixel_rays
from gasfm_cli.geometry.triangulation import reprojection_errors_px
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.batch import as_tensor, make_batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import features_of, image_plane
from gasfm_cli.network.heads import Prediction
from gasfm_cli.network.losses import reprojection_loss
from gasfm_cli.network.weights import build_network, load_weights
from gasfm_cli.network.weights_header import read_metadata, shipped_weights
from gasfm_cli.training.augmentation import inject_outliers, random_turns, turn_views
from gasfm_cli.training.config import PRESETS, TrainConfig, read_config
from gasfm_cli.training.dataset import Dataset
from gasfm_cli.training.export import write_scene
from gasfm_cli.training.job import TrainJob, run_job
from gasfm_cli.training.objective import Objective
from gasfm_cli.training.samples import TrainingScene, cut_sample
from gasfm_cli.training.state import read_state
from tests.scenes import arc, as_matrix, cloud, generated, observe

CPU = torch.device("cpu")
TINY = "validation_samples = 4\nwarmup_steps = 2\n[network]\nnum_layers = 2\nview_width = 32\nglobal_width = 32\n"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for seed in range(4):
        write_scene(generated(seed=seed), folder / f"scene{seed}", colmap=seed == 0)
    return folder


@pytest.fixture
def tiny(tmp_path):
    def write(extra="", network=""):
        (tmp_path / "tiny.toml").write_text(extra + "\n" + TINY + network)
        return tmp_path / "tiny.toml"

    return write


def weights_in(run):
    return torch.cat(
        [parameter.detach().flatten() for parameter in load_weights(run / "last.safetensors").parameters()]
    )


def test_training_lowers_the_error_and_reconstruct_takes_the_result(data, tiny, tmp_path):
    result = train(data, tmp_path / "run", config=tiny("learning_rate = 3e-3", "aligned = false"), steps=60)
    assert result.best_error < 0.6 * result.first_error
    assert reconstruct(data / "scene0", tmp_path / "model", weights=tmp_path / "run/best.safetensors").status == "ok"
    log = EventAccumulator(str(tmp_path / "run/log")).Reload()
    assert len(log.Scalars("train/loss")) == 60
    assert log.Scalars("validation/reprojection_error_px")[-1].value == pytest.approx(result.best_error)


@pytest.mark.parametrize(
    "extra", ["outlier_rate = 0.1", 'loss = "supervised"\nsampling = "windows"\noptimizer = "adam"']
)
def test_interrupted_run_ends_with_the_weights_of_an_unbroken_one(data, tiny, tmp_path, extra):
    job = TrainJob(tmp_path / "broken", data, config=tiny(extra), steps=8)
    run_job(replace(job, out=tmp_path / "whole"))
    with pytest.raises(KeyboardInterrupt):
        run_job(job, lambda state, _: state.step == 3 and os.kill(os.getpid(), signal.SIGINT))
    assert read_state(job.out / "last.safetensors").step == 4
    with pytest.raises(InputError, match="--resume"):
        run_job(job)
    with pytest.raises(InputError, match="other scenes"):
        run_job(replace(job, resume=True, data=data / "scene1"))
    with pytest.raises(InputError, match="other settings"):
        run_job(replace(job, resume=True, seed=9))
    assert run_job(replace(job, resume=True)).steps == 8
    assert torch.equal(weights_in(job.out), weights_in(tmp_path / "whole"))


def test_two_processes_match_one_with_the_same_batch(data, tiny, tmp_path):
    config = tiny("batch_size = 4\nlearning_rate = 1e-4")
    train(data, tmp_path / "one", config=config, steps=4)
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    command = [
        "--local-addr=127.0.0.1",
        "-m",
        "gasfm_cli",
        "train",
        "--data",
        data,
        "--out",
        tmp_path / "two",
        "--config",
        config,
        "--steps",
        "4",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*launch, *command], check=True, timeout=240, env=os.environ | loopback)
    torch.manual_seed(0)
    start = torch.cat(
        [
            p.detach().flatten()
            for p in build_network(read_state(tmp_path / "one/last.safetensors").config.network).parameters()
        ]
    )
    one, two = weights_in(tmp_path / "one"), weights_in(tmp_path / "two")
    assert (one - two).norm() < 0.02 * (one - start).norm()


def test_loss_that_is_not_finite_never_reaches_the_weights(data, tiny, tmp_path, monkeypatch):
    forward, factors = Objective.forward, iter([1, np.nan, 1, np.inf] + [np.nan] * 99)
    monkeypatch.setattr(Objective, "forward", lambda *arguments: forward(*arguments) * next(factors))
    assert train(data, tmp_path / "run", config=tiny("checkpoint_every = 1"), steps=4).skipped_steps == 2
    before = weights_in(tmp_path / "run")
    with pytest.raises(GasfmError, match="not finite"):
        train(data, tmp_path / "run", steps=90, resume=True)
    assert torch.equal(weights_in(tmp_path / "run"), before)
    assert all(
        tensor.isfinite().all() for tensor in safetensors.torch.load_file(tmp_path / "run/last.safetensors").values()
    )


@pytest.mark.parametrize(
    ("flags", "extra"),
    [(("--architecture", "dpesfm"), ""), ((), 'precision = "bfloat16"'), (("--preset", "shipped"), "batch_size = 2")],
)
def test_other_ways_to_train_take_steps(cli, tiny, tmp_path, flags, extra):
    assert cli("train", "--generated", "--out", tmp_path / "run", "--steps", 2, "--config", tiny(extra), *flags)[0] == 0
    state = read_state(tmp_path / "run/last.safetensors")
    assert (state.step, state.skipped_steps, state.config.network.architecture == "dpesfm") == (2, 0, "dpesfm" in flags)


def test_training_starts_from_given_weights(data, tmp_path):
    fresh, tuned = (
        train(data, tmp_path / name, steps=1, weights=weights)
        for name, weights in (("a", None), ("b", shipped_weights()))
    )
    assert tuned.first_error < 0.7 * fresh.first_error


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("stepz = 3", "unknown key 'stepz'"),
        ("[network]\nlayers = 1", "network.layers"),
        ('steps = "a"', "type int"),
        ("steps = 0", "above 0"),
        ("= =", "c.toml"),
    ],
)
def test_bad_settings_are_refused(data, tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        train(data, tmp_path / "run", config=tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_are_read_in_any_encoding(tmp_path, encoding):
    (tmp_path / "c.toml").write_text("# für später\nsteps = 7\n", encoding=encoding)
    assert read_config(PRESETS["compact"], tmp_path / "c.toml").steps == 7


def test_unreadable_scene_is_named_before_training(cli, tmp_path):
    assert cli("generate", "--out", tmp_path / "data", "--scenes", 2)[0] == 0
    (tmp_path / "data/zz.npz").write_bytes(b"")
    status, printed = cli("train", "--data", tmp_path / "data", "--out", tmp_path / "run")
    assert (status, "zz.npz" in printed, (tmp_path / "run").exists()) == (2, True, False)


def test_published_size_takes_a_step_on_the_cpu(scene):
    config = replace(PRESETS["paper"], max_tracks=50, normalize_gradients=False)  # only true gradients must descend
    objective = Objective(build_network(config.network), config, CPU)
    batch = objective.pack([cut_sample(np.random.default_rng(0), TrainingScene("", scene.rays), config)])
    optimizer, before = torch.optim.Adam(objective.parameters(), 1e-7, fused=True), objective(*batch)
    before.backward()
    optimizer.step()
    assert objective(*batch) < before


def test_schedule_is_the_papers():
    rates = [PRESETS["paper"].rate_at(step) for step in (1249, 2500, 252_500)]
    assert rates == pytest.approx([5e-5, 1e-4, 1e-5])


def test_dpesfm_has_the_authors_protocol_in_the_paper_preset(data, tmp_path):
    (tmp_path / "c.toml").write_text("validation_samples = 1\nmax_tracks = 60")
    job = TrainJob(tmp_path / "run", data, "paper", tmp_path / "c.toml", steps=1, architecture="dpesfm")
    run_job(job)
    config = read_state(job.out / "last.safetensors").config
    assert (config.batch_size, config.min_views, config.max_views) == (4, 10, 40)
    assert [config.rate_at(step) for step in (0, 59_999, 60_000)] == [1e-3, 1e-3, 5e-4]
    assert run_job(replace(job, steps=2, resume=True)).steps == 2


@pytest.mark.parametrize(
    ("preset", "architecture", "projective"),
    [("paper", "dpesfm", False), ("paper", "dpesfm", True), ("compact", None, True), ("shipped", None, False)],
)
def test_runs_of_the_first_release_go_on_with_their_own_settings(
    data, tiny, tmp_path, monkeypatch, preset, architecture, projective
):
    settings = tiny("max_tracks = 60" + "\nbatch_size = 2" * (preset == "shipped"), "obs_width = 8")
    job = TrainJob(tmp_path / "run", data, preset, settings, 1, architecture=architecture, projective=projective)
    last = job.out / "last.safetensors"
    with monkeypatch.context() as patch:
        patch.setattr(
            "gasfm_cli.training.job.preset_for", lambda name, _: replace(PRESETS[name], normalization="sample")
        )
        run_job(job)
    then, metadata = read_state(last).config, read_metadata(last)
    first_format = {"run_version": "1", "run": metadata["run"].replace('"normalization": "sample", ', "")}
    assert "normalization" not in first_format["run"]
    last.write_bytes(safetensors.torch.save(safetensors.torch.load(last.read_bytes()), metadata | first_format))
    for steps in (2, 3):
        run_job(replace(job, steps=steps, resume=True))
        assert read_state(last).config == replace(then, steps=steps)


@pytest.mark.parametrize("has_ns", [False, True])
def test_projective_samples_keep_the_normalisation_of_the_whole_scene(tmp_path, has_ns):
    tracks = generated(num_views=12).tracks
    own = normalize_views(pixel_rays(tracks))[1]
    maps = np.diag([3.0, 3, 2]) @ own if has_ns else own
    np.savez(tmp_path / "a.npz", M=as_matrix(tracks), **{"Ns": maps} if has_ns else {})
    config = TrainConfig(NetworkConfig(projective=True), min_views=3, max_views=3)
    (scene,), _ = Dataset.read(tmp_path).split(config)
    moved = np.einsum("kab,kb->ka", maps[tracks.view], np.column_stack([tracks.xy, np.ones(tracks.num_obs)]))
    values = cut_sample(np.random.default_rng(0), scene, config).features.values
    gaps = np.abs(values[:, None] - moved[:, :2] / moved[:, 2:]).max(axis=2).min(axis=1)
    assert (gaps.max() < 1e-9, scene.has_other_normalization) == (True, has_ns)


def test_augmentation_leaves_the_true_scene_at_zero_error():
    poses, points = arc(8), cloud()
    rays, turns = unproject(observe(poses, points, noise_px=0)), random_turns(np.random.default_rng(0), 8, 15, 20)
    assert 5 < np.degrees(np.arccos(turns[:, 2, 2])).max() <= 20
    errors = reprojection_errors_px(
        turn_views(rays, turns), turns @ poses.cam_from_world, np.column_stack([points, np.ones(len(points))])
    )
    assert errors.max() < 1e-8


@pytest.mark.parametrize("rate", [0.1, 0.3, 1.0])
def test_outlier_injection_keeps_its_rate_and_bounds(scene, rate):
    rays = scene.rays
    true = (inject_outliers(np.random.default_rng(0), rays, rate).rays == rays.rays).all(axis=1)
    assert (~true).sum() == round(rate * rays.num_obs) or rate == 1
    assert np.bincount(rays.track[true], minlength=rays.num_tracks).min() >= 2
    assert rays.per_view(true).min() >= 8


def test_samples_are_runs_of_10_to_20_views_and_the_loss_sees_no_outliers():
    scene, rng = TrainingScene("", generated(num_views=30).rays), np.random.default_rng(0)
    for sample in (cut_sample(rng, scene, TrainConfig(outlier_rate=0.1)) for _ in range(20)):
        assert 10 <= sample.clean.num_views <= 20
        assert np.bincount(sample.clean.track).min() >= 2
        assert (sample.features.rays.rays != sample.clean.rays).any(axis=1).sum() == round(0.1 * sample.clean.num_obs)


def test_loss_has_the_depth_hinge_and_unit_gradients():
    rays = unproject(observe(arc(2), cloud(3)))
    graph, observed = (
        make_batch([features_of(rays, NetworkConfig())], CPU).graph,
        as_tensor([image_plane(rays.rays)], CPU),
    )
    cameras, points = torch.eye(3, 4).repeat(2, 1, 1), torch.tensor([[1, 2, 5.0], [1, 0, 1e-3], [0, 0, -2]])
    same = observed[::2].repeat_interleave(2, dim=0)  # both views see each point alike, so its two gradients add up
    expected = ((points[:2, :2] / points[:2, 2:] - observed[:4:2]).norm(dim=1).sum() + 2.0001) / 3
    gradients = []
    for normalize in (False, True):
        leaf = points.clone().requires_grad_()
        loss = reprojection_loss(Prediction(cameras, leaf), graph, same, normalize)
        loss.backward()
        gradients.append(leaf.grad)
        assert loss.item() == pytest.approx(expected.item())
    torch.testing.assert_close(gradients[1][:2], torch.nn.functional.normalize(gradients[0][:2]) * 2 / 4)
    torch.testing.assert_close(gradients[1][2], torch.tensor([0, 0, -2 / 6]))
