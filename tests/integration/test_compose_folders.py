"""What the compose files do to folders on the host. These need no Docker."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
USER, FIRST_SUBORDINATE = 4242, 100_000
ROOTFUL = "0 0 4294967295"
ROOTLESS = f"0 {USER} 1\n1 {FIRST_SUBORDINATE} 65536"


def prepare(owner, id_map, monitor_uid):
    """Runs the script as the root of a user namespace like Docker's. Gives the folder's state."""
    namespaces = os.getuid() == 0 and shutil.which("unshare")
    if not namespaces or subprocess.run(["unshare", "--user", "true"]).returncode:
        pytest.skip("mapping users needs root and user namespaces")
    folder = Path("runs")
    folder.mkdir(0o755)
    os.chown(folder, owner, owner)
    host_id = int(id_map.split()[1])
    script = (ROOT / "docker" / "runs-folder.sh").read_text()
    once_mapped = f'echo; read _; exec sh -c "$0" runs-folder . {monitor_uid} 10001'
    with subprocess.Popen(
        ["unshare", "--user", "sh", "-c", once_mapped, script],
        **{"cwd": folder, "user": host_id, "group": host_id, "text": True},
        **{"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    ) as container:
        assert container.stdout.readline() == "\n"
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{container.pid}/{name}").write_text(id_map)
        said = container.communicate("\n", timeout=30)[0]
    assert container.returncode == 0
    state = folder.stat()
    return state.st_uid, state.st_gid, state.st_mode & 0o777, "TREELOOP_UID=0" in said


@pytest.mark.parametrize(
    ("owner", "id_map", "monitor_uid", "expected"),
    [
        pytest.param(0, ROOTFUL, 1000, (1000, 10001, 0o775, False), id="made by Docker"),
        pytest.param(1000, ROOTFUL, 1000, (1000, 1000, 0o755, False), id="the monitor's already"),
        pytest.param(USER, ROOTFUL, 1000, (USER, 10001, 0o775, False), id="another user's"),
        pytest.param(USER, ROOTLESS, 1000, (USER, 110_000, 0o775, True), id="rootless"),
        pytest.param(USER, ROOTLESS, 0, (USER, USER, 0o755, False), id="rootless, as advised"),
    ],
)
def test_the_runs_folder_is_opened_to_the_monitor_and_never_taken_from_a_user(
    owner, id_map, monitor_uid, expected
):
    assert prepare(owner, id_map, monitor_uid) == expected


@pytest.mark.parametrize("name", ["docker-compose.yml", "docker/secure.yml"])
def test_every_mount_from_the_host_has_an_selinux_label(name):
    services = yaml.safe_load((ROOT / name).read_text())["services"].values()
    mounts = [mount for service in services for mount in service.get("volumes", ())]
    from_host = [mount for mount in mounts if mount.startswith((".", "$"))]
    assert from_host
    assert all("z" in mount.rpartition(":")[2].split(",") for mount in from_host)


def test_log_options_come_with_the_driver_that_has_them():
    """The engine's default may be journald, which refuses them."""
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    drivers = [each["logging"].get("driver") for each in services if "logging" in each]
    assert drivers == ["json-file"] * 5
