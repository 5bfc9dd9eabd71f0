# Sourced by the scripts beside it and by .ci/run, from the top of the checkout.

# Print the first interpreter of Python 3.$1 or later. $PYTHON, if set, is tried first.
find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.1{1..9} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if "$candidate" -c "import sys; sys.exit(sys.version_info < (3, $1))" 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "This needs Python 3.$1 or later. Install it, or name one in \$PYTHON." >&2
    return 1
}

# ensure_venv DIRECTORY PYTHON_MINOR PIP_ARGUMENTS...
# Build the environment, unless it was built in this place from the same requirements.
ensure_venv() {
    local directory=$1 minor=$2 python wanted
    shift 2
    wanted="$PWD ${PYTHON:-} $minor $* $(cat setup.cfg requirements.txt tests/sites/requirements.txt | cksum)"
    if [ -x "$directory/bin/python" ] && [ "$(cat "$directory/built-from" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    python=$(find_python "$minor") || return
    echo "Setting up $directory with $("$python" --version)..."
    "$python" -m venv --clear "$directory" || return
    "$directory/bin/python" -m pip install --quiet --disable-pip-version-check "$@" || return
    echo "$wanted" >"$directory/built-from"
}
