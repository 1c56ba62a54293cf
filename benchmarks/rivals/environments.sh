#!/usr/bin/env bash
# Installs the other tools: `bash benchmarks/rivals/environments.sh FOLDER`, with Python 3.11.
# Seurat and GLUE also need two system packages; on Debian, `apt-get install r-cran-seurat bedtools`.
set -euo pipefail
folder=${1:?name a folder for the environments}

install() {
    python3 -m venv "$folder/$1"
    "$folder/$1/bin/pip" install --quiet "${@:2}"
}

install rivals --requirement "$(dirname "$0")/requirements.txt"
install moscot moscot==0.5.2
