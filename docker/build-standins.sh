#!/usr/bin/env bash
# Builds local stand-ins for the official Python and Mosquitto images, for machines that reach
# Debian's packages and PyPI but no image registry. Needs root, debootstrap and Docker.
# Usage: docker/build-standins.sh [PYTHON]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:-python3}

requirements=$("$python" -c '
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))
print("\n".join(project["project"]["dependencies"] + project["build-system"]["requires"]))')
recipe=$( (echo "$requirements"; cat docker/build-standins.sh) | sha256sum | cut -c1-16)
built() { [ "$(docker image inspect -f '{{.Config.Labels.recipe}}' "$1" 2>/dev/null)" = "$recipe" ]; }
if built treeloop-standin-python && built treeloop-standin-mosquitto; then
    echo "stand-in images are up to date"
    exit
fi

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root
debootstrap --variant=minbase --include=python3,python3-venv,mosquitto,mosquitto-clients \
    bookworm "$root" >"$work/log" 2>&1 || { tail -n 30 "$work/log"; exit 1; }
rm -rf "$root"/var/cache/apt "$root"/var/lib/apt/lists "$root"/usr/share/{doc,man,locale}
ln -s python3 "$root/usr/bin/python"
mkdir -p "$root/mosquitto/config"
import() { tar -C "$root" -c . | docker import -c "LABEL recipe=$recipe" "${@:2}" - "$1"; }

import treeloop-standin-mosquitto -c 'ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin' \
    -c 'CMD ["/usr/sbin/mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]'

echo "$requirements" >"$work/requirements.txt"
"$python" -m pip download --quiet --only-binary=:all: --python-version 3.11 \
    --dest "$root/wheels" --requirement "$work/requirements.txt"
import treeloop-standin-python -c 'ENV PATH=/usr/bin:/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels'
