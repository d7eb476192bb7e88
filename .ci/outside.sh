# Shared by the scripts that build programs outside the checkout, against the packaged crate. Each
# program is a package of its own, so that no other's dependencies turn features on for it.

root=$PWD outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT

# Dependencies that the checkout has built already are reused.
built=$(cargo metadata --no-deps --format-version 1 | sed -n 's/.*"build_directory":"\([^"]*\)".*/\1/p')
export CARGO_BUILD_BUILD_DIR=${built:-$root/target} CARGO_TARGET_DIR=$outside/target CARGO_INCREMENTAL=0
programs=$CARGO_TARGET_DIR/debug

env -u CARGO_BUILD_BUILD_DIR cargo package --quiet --no-verify --allow-dirty \
    --config "build.build-dir='$outside/packed'" --target-dir "$outside/packed"
mkdir "$outside/crate"
tar -xzmf "$outside"/packed/package/clear-auth-*.crate -C "$outside/crate" --strip-components 1

# package NAME SOURCE: makes a package, with the dependencies on standard input, and enters it.
package() {
    mkdir -p "$outside/$1/src"
    cd "$outside/$1"
    cp "$root/Cargo.lock" .
    cp "$2" src/main.rs
    printf '[package]\nname = "%s"\nedition = "2024"\n[profile.dev]\ndebug = "line-tables-only"\n' "$1" >Cargo.toml
    # Only the README has the repository's URL. The other pages refer to it in a comment.
    sed -e '/^clear-auth *=/ s|git *= *"[^"]*"\(, *rev *= *"[^"]*"\)\?|path = "../crate"|' \
        -e 's|^# clear-auth as in the README$|clear-auth = { path = "../crate" }|' \
        -e 's|^# clear-auth as in the README, with \(.*\)|clear-auth = { path = "../crate", \1 }|' >>Cargo.toml
}

# extract PAGE FOLDER: writes each Rust block as LINE.rs, and the nearest [dependencies] above it as
# LINE.toml.
extract() {
    mkdir -p "$2"
    awk -v folder="$2" '
        { sub(/\r$/, "") }
        !kind && /^ *```/ { kind = /```rust/ ? "rust" : /```toml/ ? "toml" : "other"; line = NR; text = ""; next }
        kind && /^ *```/ {
            if (kind == "toml" && (start = index(text, "[dependencies]"))) dependencies = substr(text, start)
            if (kind == "rust") {
                printf "%s", text >(folder "/" line ".rs")
                printf "%s", dependencies >(folder "/" line ".toml")
            }
            kind = ""
        }
        kind { text = text $0 "\n" }
    ' "$1"
}
