# Sourced from the project's root by the scripts that try the binary from outside.
# Installs Postgres and the Python packages if they are missing, and finds or builds the binary.

cache=$PWD/target/rig
mkdir -p "$cache"
export PYTHONPATH=$PWD/tests/rig PYTHONDONTWRITEBYTECODE=1
export RUFF_CACHE_DIR=$cache/ruff MYPY_CACHE_DIR=$cache/mypy

apt_install() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"
}

installed_postgres() {
    local newest
    newest=$(find /usr/lib/postgresql -name initdb 2>/dev/null | sort -V | tail -n 1)
    [ -n "$newest" ] && dirname "$newest"
}

if [ -z "${PG_BIN:-}" ]; then
    installed_postgres >/dev/null || apt_install postgresql
    PG_BIN=$(installed_postgres)
fi
export PG_BIN

if ! cmp -s tests/rig/requirements.txt "$cache/venv/requirements.txt"; then
    python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
    python3 -m venv --clear "$cache/venv"
    "$cache/venv/bin/pip" install --quiet --disable-pip-version-check -r tests/rig/requirements.txt
    cp tests/rig/requirements.txt "$cache/venv/"
fi
PATH=$cache/venv/bin:$PATH

if [ -z "${TURNSTILE_BINARY:-}" ]; then
    cargo build --quiet --locked
    TURNSTILE_BINARY=${CARGO_TARGET_DIR:-target}/debug/turnstile
fi
TURNSTILE_BINARY=$(realpath "$TURNSTILE_BINARY")
export TURNSTILE_BINARY
