# Installs the tools that only CI needs, into a cache outside the checkout.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/clear-auth-ci

# from_conda_forge NAME VERSION: installs a ready-built package and prints its folder of programs.
# Fails if micromamba is missing or cannot supply it, so that the caller can fall back on a slower way.
from_conda_forge() {
    local prefix=$tools/$1-$2
    if [ ! -e "$prefix/.installed" ]; then
        command -v micromamba >/dev/null || return 1
        rm -rf "$prefix"
        micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge "$1=$2" >&2 || return 1
        touch "$prefix/.installed"
    fi
    echo "$prefix/bin"
}

# from_source NAME VERSION: builds a crate's program and prints its folder of programs.
from_source() {
    local prefix=$tools/$1-$2-from-source
    if [ ! -x "$prefix/bin/$1" ]; then
        # Each tool runs for seconds, so optimising it would cost far more time than it saves.
        env -u CARGO_BUILD_BUILD_DIR cargo install "$1" --version "$2" --root "$prefix" \
            --target-dir "$prefix/target" --quiet --locked --debug \
            --config 'profile.dev.package."*".opt-level=0' --config profile.dev.debug=false >&2 || return 1
        rm -rf "$prefix/target"
    fi
    echo "$prefix/bin"
}

# Each version reads only a few formats of rustdoc's JSON. This one reads Rust 1.95's.
semver_checks() { from_source cargo-semver-checks 0.51.0; }
