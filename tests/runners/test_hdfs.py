"""A real HDFS, of one name node and one data node, through WebHDFS."""

import contextlib
import io
import subprocess

import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from hdfs import InsecureClient

import beam_sketch as bs
from tests.runners.cluster.java import java
from tests.runners.servers import Server, free_port, wait_for
from tests.support import as_table, entries_of, random_matrix

A = random_matrix()
_SERVER = "org.apache.hadoop.hdfs.server"


@pytest.fixture(scope="module")
def port(jars, tmp_path_factory):
    folder, web = tmp_path_factory.mktemp("hdfs"), free_port()
    settings = {
        "fs.defaultFS": f"hdfs://127.0.0.1:{free_port()}",
        "hadoop.tmp.dir": folder,
        "dfs.replication": 1,
        "dfs.permissions.enabled": "false",
        "dfs.namenode.http-address": f"127.0.0.1:{web}",
        "dfs.namenode.datanode.registration.ip-hostname-check": "false",
        "dfs.datanode.hostname": "127.0.0.1",
        **{f"dfs.datanode.{kind}address": "127.0.0.1:0" for kind in ("", "http.", "ipc.")},
    }
    lines = (
        f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items()
    )
    (folder / "core-site.xml").write_text(f"<configuration>{''.join(lines)}</configuration>")
    (folder / "hdfs-site.xml").write_text((folder / "core-site.xml").read_text())
    name_node, data_node = (
        java(folder, 400, [folder, jars / "hdfs/*"], f"{_SERVER}.{main}")
        for main in ("namenode.NameNode", "datanode.DataNode")
    )
    subprocess.run([*name_node, "-format"], check=True, capture_output=True)
    with (
        Server(name_node, folder / "name.log") as names,
        Server(data_node, folder / "data.log") as data,
    ):
        names.wait_until_listening(web)

        def takes_a_file():
            names.check_alive(), data.check_alive()
            with contextlib.suppress(Exception):
                client_of(web).write("/probe", b"x", overwrite=True)
                return True

        wait_for(takes_a_file, "HDFS")
        yield web
    FileSystems.set_options(None)


def client_of(port):
    return InsecureClient(f"http://127.0.0.1:{port}", user="tester")


def flags_of(port):
    return "--hdfs_host=127.0.0.1", f"--hdfs_port={port}", "--hdfs_user=tester"


def test_folders_are_read_and_a_sketch_and_a_model_are_replaced(port, cli):
    for half in (0, 1):
        pq.write_table(as_table(A).filter(A.col % 2 == half), data := io.BytesIO())
        client_of(port).write(f"/in/day-{half}/part.parquet", data.getvalue())
    for seed in (1, 2):
        words = "hdfs://in", "--seed", seed, "--overwrite", *flags_of(port)
        done = cli("sketch", *words, "-o", "hdfs://new/out", "--samples=300")
        assert done.status == 0, done.err
        assert entries_of(bs.load("hdfs://new/out")) == entries_of(bs.sketch(A, 300, seed=seed))
        done = cli(
            "pca", *words, "-o", "hdfs://model", "--rank", seed, "--temp_location=hdfs://tmp"
        )
        assert done.status == 0, done.err
        found = bs.load_model("hdfs://model").singular_values
        assert found == pytest.approx(bs.pca(A, seed).singular_values)
    assert len(client_of(port).list("/new/out")) == 2
    assert client_of(port).list("/tmp") == []


def test_a_missing_input_and_a_missing_address_are_named(port, cli):
    done = cli("sketch", "hdfs://absent", "-o", "out", "--samples=1", *flags_of(port))
    assert done.status == 1 and "hdfs://absent" in done.err
    done = cli("sketch", "hdfs://absent", "-o", "out", "--samples=1")
    assert done.status != 0 and "--hdfs_host" in done.err
