# Sourced by the other scripts, from the checkout's root: `setup EXTRAS` makes .venv if need be,
# installs rayopt there with those extras, and puts it first on the PATH.

setup() {
    if [ ! -x .venv/bin/pip ]; then
        python=
        for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
            if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
                python=$candidate
                break
            fi
        done
        if [ -z "$python" ]; then
            echo "rayopt needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
            exit 1
        fi
        "$python" -m venv --clear .venv
    fi
    stamp=".venv/installed-${1:-base}-$(cksum <pyproject.toml | cut -d' ' -f1)"
    if [ ! -e "$stamp" ]; then
        echo "Installing rayopt${1:+ with its $1 tools} into .venv; this takes a minute, once." >&2
        .venv/bin/python -m pip install --quiet --editable ".${1:+[$1]}" >&2
        : >"$stamp"
    fi
    # As an ordinary install would. Where Python may not write bytecode, each actor would compile.
    .venv/bin/python -m compileall -q rayopt >&2
    PATH="$PWD/.venv/bin:$PATH"
}
