# Sourced by the other scripts, from the project's root.
#
#   PYTHON           the interpreter that makes the environment (default: python3)
#   VENV             where it is made (default: .venv)
#   TORCH_INDEX_URL  a package index to take torch from, for a CPU or a special GPU build

# The version that the project is tested with; setup.cfg gives users a range.
TORCH="torch==2.13.0"
VENV=${VENV:-.venv}

fail() {
    echo "error: $*" >&2
    exit 1
}

# prepare EXTRA: makes $VENV hold the project with that extra of setup.cfg.
prepare() {
    stamp="$VENV/installed-$1"
    # The install compiles the kernel, so it is repeated when the kernel's source changes.
    kernel=torchgnep/kernel
    wanted="$TORCH $(pwd) $(cat setup.cfg setup.py $kernel/*.cpp $kernel/*.h | cksum)"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    "$VENV/bin/python" -m pip --version >/dev/null 2>&1 || make_environment
    "$VENV/bin/python" -m pip show --quiet torch 2>/dev/null || advise_on_torch
    echo "Installing $TORCH and the project's '$1' extra into $VENV"
    # Torch goes first, or the project's range would fetch the newest one.
    pip_install ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} "$TORCH"
    pip_install --editable ".[$1]"
    echo "$wanted" >"$stamp"
}

make_environment() {
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "$python is missing or older than 3.11. Name another: PYTHON=python3.12 $0"
    "$python" -m venv "$VENV" ||
        fail "$python cannot make $VENV. On Debian and Ubuntu, install python3-venv."
}

advise_on_torch() {
    if [ "$(uname)" = Linux ] && [ -z "${TORCH_INDEX_URL:-}" ]; then
        echo "On Linux, pip's usual torch is a CUDA build of several GB. For the small CPU"
        echo "build, set TORCH_INDEX_URL to the CPU index on PyTorch's installation page."
    fi
}

pip_install() {
    "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
}
