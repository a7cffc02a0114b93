import asyncio
import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import aiomqtt
import pytest
import trustme

from tests.support.brokers import Broker
from tests.support.processes import ROLES
from treeloop.common.errors import InputError, RunError
from treeloop.common.process.broker_access import parse_broker
from treeloop.common.process.connection import Connection

ACL = Path(__file__).parents[2] / "docker" / "mosquitto.acl"
SHORT = ["scalar", "--steps=60", "--set=clock.mode=lockstep"]
SECRET = "s3cret word"


@pytest.fixture
def with_passwords(has_mosquitto, tmp_path):
    file = tmp_path / "passwords"
    file.write_text("".join(f"{role}:{SECRET} of {role}\n" for role in (*ROLES, "monitor")))
    subprocess.run([shutil.which("mosquitto_passwd"), "-U", file], check=True, capture_output=True)
    with Broker("mosquitto", f"password_file {file}\nacl_file {ACL}") as broker:
        yield broker


@pytest.fixture
def with_certificates(has_mosquitto, tmp_path):
    ours, other = trustme.CA(), trustme.CA()
    for name, authority in (("ours", ours), ("other", other)):
        authority.cert_pem.write_to_path(f"{name}-ca.pem")
        authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(f"{name}.pem")
    ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("server.pem")
    server = tmp_path / "server.pem"
    files = f"cafile {tmp_path}/ours-ca.pem\ncertfile {server}\nkeyfile {server}"
    with Broker("mosquitto", f"{files}\nrequire_certificate true\nallow_anonymous true") as broker:
        yield broker.url.replace("mqtt", "mqtts")


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [[], ["--set=command.loss=0.1"]], ids=["straight", "by the channel"]
)
async def test_under_the_acl_the_loop_runs_and_the_controller_sees_nothing_of_the_plant(
    start, with_passwords, link
):
    login = {"username": "controller", "password": f"{SECRET} of controller"}
    async with aiomqtt.Client("127.0.0.1", with_passwords.port, **login) as curious:
        await curious.subscribe("#")
        nodes = []
        for role in (*ROLES, "monitor"):
            Path(role).write_text(f"{SECRET} of {role}\r\n")
            environment = {"TREELOOP_MQTT_USERNAME": role, "TREELOOP_MQTT_PASSWORD_FILE": role}
            nodes.append(
                start.node(role, *SHORT, *link, "--broker", with_passwords.url, env=environment)
            )
        for _ in range(1200):
            await curious.publish("treeloop/default/coded", b"a controller may not write here")
            await asyncio.sleep(0.05)
            if all(node.poll() is not None for node in nodes):
                break
        topics = {
            (await anext(curious.messages)).topic.value.split("/")[2]
            for _ in range(len(curious.messages))
        }
    assert [node.returncode for node in nodes] == [0] * 4
    assert topics == {"hello", "received"}
    (folder,) = Path("runs").iterdir()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["steps"], summary["rejected_messages"], summary["telemetry_gaps"]) == (60, 0, 0)
    written = [node.out + node.err for node in nodes] + [
        path.read_text() for path in folder.iterdir()
    ]
    assert not any(SECRET in text for text in written)


@pytest.mark.slow
def test_a_wrong_password_is_named_and_not_tried_for_ever(start, with_passwords):
    login = {"TREELOOP_MQTT_USERNAME": "channel", "TREELOOP_MQTT_PASSWORD": "guess"}
    node = start.node("channel", "--broker", with_passwords.url, "--wait=0", env=login)
    assert node.wait(60) == 1
    assert "user name or password is wrong" in node.err
    assert "guess" not in node.err


def test_a_password_on_the_command_line_is_refused_unprinted(cli):
    code, _, err = cli("run", "--broker", "mqtt://me:hunter2@127.0.0.1:1")
    assert (code, "hunter2" in err, "TREELOOP_MQTT_PASSWORD" in err) == (2, False, True)


def certificates(authority, client):
    return {
        "TREELOOP_MQTT_CA_FILE": f"{authority}-ca.pem",
        "TREELOOP_MQTT_CERT_FILE": client and f"{client}.pem",
    }


@pytest.mark.slow
def test_the_loop_runs_over_tls_with_client_certificates(start, with_certificates):
    run = start(
        "treeloop",
        "run",
        *SHORT,
        "--broker",
        with_certificates,
        "--json",
        env=certificates("ours", "ours"),
    )
    assert run.wait(90) == 0, run.err
    assert json.loads(run.out)["steps"] == 60


@pytest.mark.slow
@pytest.mark.parametrize(
    ("authority", "client", "cause"),
    [
        ("other", "ours", "certificate is not trusted"),
        ("ours", "other", "client certificate"),
        ("ours", "", "client certificate"),
    ],
)
def test_a_wrong_certificate_is_named_and_not_tried_for_ever(
    start, with_certificates, authority, client, cause
):
    node = start.node(
        "channel", "--broker", with_certificates, "--wait=0", env=certificates(authority, client)
    )
    assert node.wait(60) == 1
    assert cause in node.err
    assert "Traceback" not in node.err


def openssl(line):
    subprocess.run(["openssl", *line.split()], check=True, capture_output=True)


async def connects(url, **settings):
    access = parse_broker(url, {f"TREELOOP_MQTT_{key}": value for key, value in settings.items()})
    link = Connection(access, "test", ["topic"], Mock())
    connection = asyncio.ensure_future(link.keep_up(10, 10, logging.getLogger("treeloop")))
    while not link.connected:
        if (await asyncio.wait([connection], timeout=0.01))[0]:
            connection.result()
    connection.cancel()
    await asyncio.wait([connection])
    return True


async def test_an_authority_without_key_usage_is_named_and_both_remedies_work(
    has_mosquitto, need, tmp_path
):
    """Mosquitto's manual makes such a one. STRICT=1 is what Python does from 3.13 on."""
    need("mosquitto", shutil.which("openssl"), "openssl is not installed")
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    openssl(f"req -x509 {new_key} -keyout ca.key -subj /CN=ca -out ca.crt")
    openssl(f"req -x509 {new_key} -keyout other.key -subj /CN=other -out other.crt")
    usage = "-addext keyUsage=critical,keyCertSign,cRLSign"
    openssl(f"req -x509 -key ca.key -subj /CN=ca {usage} -out reissued.crt")
    openssl(f"req {new_key} -keyout server.key -subj /CN=server -out server.csr")
    Path("names").write_text("subjectAltName=IP:127.0.0.1\nauthorityKeyIdentifier=keyid")
    signer = "-CA ca.crt -CAkey ca.key -CAcreateserial"
    openssl(f"x509 -req -in server.csr {signer} -extfile names -out server.crt")
    files = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    with Broker("mosquitto", f"{files}\nallow_anonymous true") as broker:
        url = broker.url.replace("mqtt", "mqtts")
        with pytest.raises(RunError, match=f"strict check.*key usage.*{usage}.*STRICT=0"):
            await connects(url, CA_FILE="ca.crt", STRICT="1" * (sys.version_info < (3, 13)))
        assert await connects(url, CA_FILE="reissued.crt", STRICT="1")
        assert await connects(url, CA_FILE="ca.crt", STRICT="0")
        with pytest.raises(RunError, match="not trusted"):
            await connects(url, CA_FILE="other.crt", STRICT="0")
        with pytest.raises(RunError, match=r"not trusted.*mismatch"):
            await connects(url.replace("127.0.0.1", "localhost"), CA_FILE="ca.crt", STRICT="0")
        with pytest.raises(InputError, match="0 or 1"):
            await connects(url, STRICT="no")


@pytest.mark.parametrize(
    ("key", "extensions", "strict_is_to_blame"),
    [
        pytest.param("named_curve", "", True, id="version 1, as older recipes make it"),
        pytest.param("named_curve", "basicConstraints=CA:TRUE", True, id="CA:TRUE is not critical"),
        pytest.param("named_curve", "basicConstraints=CA:FALSE", False, id="no authority at all"),
        pytest.param("explicit", "basicConstraints=critical,CA:TRUE", False, id="an unnamed curve"),
    ],
)
@pytest.mark.slow
async def test_lenience_is_not_offered_to_one_who_has_it_and_accepts_formal_faults_alone(
    has_mosquitto, need, tmp_path, key, extensions, strict_is_to_blame
):
    """The server's certificate is as in Mosquitto's manual: a common name, and nothing else."""
    need("mosquitto", shutil.which("openssl"), "openssl is not installed")
    for name, encoding in (("ca", key), ("localhost", "named_curve")):
        openssl(f"ecparam -genkey -name prime256v1 -param_enc {encoding} -out {name}.key")
        openssl(f"req -new -key {name}.key -subj /CN={name} -out {name}.csr")
    Path("extensions").write_text(extensions)
    extended = "-extfile extensions" if extensions else ""
    openssl(f"x509 -req -in ca.csr -signkey ca.key {extended} -out ca.crt")
    openssl("x509 -req -in localhost.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt")
    files = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/localhost.key"
    with Broker("mosquitto", f"{files}\nallow_anonymous true") as broker:
        url = f"mqtts://localhost:{broker.port}"
        if strict_is_to_blame:
            with pytest.raises(RunError, match="strict check"):
                await connects(url, CA_FILE="ca.crt", STRICT="1")
            assert await connects(url, CA_FILE="ca.crt", STRICT="0")
        else:
            with pytest.raises(RunError, match="not trusted"):
                await connects(url, CA_FILE="ca.crt", STRICT="0")
