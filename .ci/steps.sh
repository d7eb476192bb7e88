# What .ci/run and .ci/release share: the build's settings, the tools that both need, and their steps.

# Tests and examples must meet only the servers that they start.
unset "${!CLEAR_@}"
export CARGO_INCREMENTAL=0
# With debug info, `cargo check` and `cargo build` compile the dependencies of build scripts
# differently, and so each compiles the C code of aws-lc and ring again.
export CARGO_PROFILE_DEV_DEBUG=${CARGO_PROFILE_DEV_DEBUG:-false}

command -v cc >/dev/null || tests/install build-essential gcc
[ -d /etc/ssl/certs ] || tests/install ca-certificates
for tool in curl openssl python3; do
    command -v "$tool" >/dev/null || tests/install "$tool"
done
cargo fetch --quiet --locked

step() { echo "+ [${SECONDS}s] $*"; "$@"; }

# start_background COMMANDS: many steps leave a core idle. This job fills it, at the lowest priority so
# that no test is slowed. `finish_background` waits for the job, and fails if it did.
start_background() {
    background_log=$(mktemp)
    # Gives the job a process group, so that all of it can be stopped if a step fails.
    set -m
    nice -n 19 bash -ec "$1" </dev/null >"$background_log" 2>&1 &
    background=$!
    set +m
    trap 'kill -- "-$background" 2>/dev/null || true; rm -f "$background_log"' EXIT
}

finish_background() {
    local status=0
    wait "$background" || status=$?
    cat "$background_log"
    return "$status"
}
