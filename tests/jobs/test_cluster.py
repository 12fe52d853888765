"""Features and matches on a scheduler and two workers, all on loopback."""

import os
import signal
import socket

import numpy as np
import pytest
from distributed import Client, LocalCluster

from gasfm_cli import GasfmError, InputError, reconstruct
from gasfm_cli.frontend.database import MatchDatabase
from gasfm_cli.frontend.workers import cluster as cluster_module
from tests.jobs.orb import reconstruct_with_orb
from tests.markers import SIDE_M, grid, ring, save_photos
from tests.photos import matches_in, save_all, shots, with_a_faint_last_one

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    reconstruct(save_all(folder / "photos"), folder / "model")
    return folder


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as started:
        yield started


def test_a_cluster_gives_the_matches_of_a_local_run(local, cluster, tmp_path):
    assert reconstruct(local / "photos", tmp_path / "out", cluster=cluster.scheduler_address).registered == 10
    assert matches_in(tmp_path / "out/database.db") == matches_in(local / "model/database.db")


def test_a_cluster_tries_harder_too(cluster, tmp_path):
    photos = save_all(tmp_path / "photos", with_a_faint_last_one(shots()[:6]))
    report = reconstruct(photos, tmp_path / "out", cluster=cluster.scheduler_address)
    assert report.registered == 6
    assert "more matching" in report.seconds


def test_a_cluster_finds_markers(cluster, tmp_path):
    photos = save_photos(tmp_path / "photos", grid(), ring(8)[np.arange(4)])
    report = reconstruct(photos, tmp_path / "out", markers=f"6X6_250:{SIDE_M}", cluster=cluster.scheduler_address)
    assert (report.registered, report.scale_from, report.markers.num_used) == (4, "markers", 16)


def test_a_cluster_extends_a_model(local, cluster, tmp_path):
    photos = save_all(tmp_path / "photos", shots()[:4])
    reconstruct(photos, tmp_path / "old")
    report = reconstruct(local / "photos", tmp_path / "out", extend=tmp_path / "old", cluster=cluster.scheduler_address)
    assert report.registered == 10


def test_another_extractor_and_matcher_travel_to_the_workers(photos, cluster, tmp_path):
    reconstruct_with_orb(photos, tmp_path / "here")
    reconstruct_with_orb(photos, tmp_path / "there", cluster=cluster.scheduler_address)
    assert matches_in(tmp_path / "there/database.db") == matches_in(tmp_path / "here/database.db")


def test_a_worker_with_other_software_is_refused(local, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "software_versions", lambda: "gasfm 9")
    with pytest.raises(InputError, match=r"this machine gasfm 9\. Install"):
        reconstruct(local / "photos", tmp_path / "out", cluster=cluster.scheduler_address)


def test_the_matches_are_the_same_when_a_worker_is_killed_midway(local, cluster, tmp_path, monkeypatch):
    with Client(cluster, set_as_default=False) as client:
        process_ids = client.run(os.getpid)
    add_matches, victims = MatchDatabase.add_matches, []

    def kill_once_and_add(*arguments):
        busy = [address for address, worker in cluster.scheduler.workers.items() if worker.processing]
        if busy and not victims:
            victims.append(busy[0])
            os.kill(process_ids[busy[0]], signal.SIGKILL)
        add_matches(*arguments)

    monkeypatch.setattr(MatchDatabase, "add_matches", kill_once_and_add)
    assert reconstruct(local / "photos", tmp_path / "out", cluster=cluster.scheduler_address).registered == 10
    assert victims[0] not in cluster.scheduler.workers
    assert matches_in(tmp_path / "out/database.db") == matches_in(local / "model/database.db")


def test_a_cluster_without_workers_is_reported(local, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "WAIT_FOR_WORKER_SECONDS", 0.3)
    monkeypatch.setattr(cluster_module, "POLL_SECONDS", 0.1)
    with LocalCluster(n_workers=0, **ON_LOOPBACK) as empty, pytest.raises(GasfmError, match="no worker"):
        reconstruct(local / "photos", tmp_path / "out", cluster=empty.scheduler_address)


def test_an_address_where_nothing_answers_exits_2(cli, local, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, printed = cli("reconstruct", local / "photos", "--out", tmp_path / "out", "--cluster", address)
    assert (status, printed.count("\n"), "no Dask scheduler answers" in printed) == (2, 1, True)
    assert not (tmp_path / "out").exists()
