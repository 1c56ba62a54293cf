#!/usr/bin/env bash
# Installs the other tools: `bash benchmarks/rivals/environments.sh FOLDER`, with Python 3.11 and 3.12.
# Seurat and GLUE also need two system packages; on Debian, `apt-get install r-cran-seurat bedtools`.
set -euo pipefail
folder=${1:?name a folder for the environments}

install() {
    "${PYTHON:-python3}" -m venv "$folder/$1"
    "$folder/$1/bin/pip" install --quiet "${@:2}"
}

install rivals --requirement "$(dirname "$0")/requirements.txt"
install moscot moscot==0.5.2
PYTHON=python3.12 install snapatac2 snapatac2==2.10.0 harmonypy==0.0.10
install bpcells bpcells==0.3.0rc2
