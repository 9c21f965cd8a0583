# shellcheck shell=bash
# shellcheck disable=SC2154 # install.sh sets root, target and cache.
# Sourced by scripts/test: the first release, built once from the history and kept in the cache.

first_commit=a21faf83d640b7922d02e87d4995ac1ba240ba91
first_release=$cache/release-${first_commit:0:7}

# need_first_release: leaves its programs, its end-to-end tests and its examples in $first_release.
need_first_release() {
    [[ -d $first_release ]] && return
    git -C "$root" cat-file -e "$first_commit^{commit}" 2>/dev/null ||
        die "this checkout lacks the first release, commit ${first_commit:0:7}; clone the" \
            "repository with its history, or run: git fetch --unshallow"
    echo "building the first release" >&2
    mkdir -p "$cache"
    local work
    work=$(mktemp -d "$first_release.XXXXXX")
    # shellcheck disable=SC2064 # The name is meant as it is now.
    trap "rm -rf ${work@Q}" EXIT
    mkdir "$work/source" "$work/kept"
    git -C "$root" archive "$first_commit" | tar -x -C "$work/source"
    (cd "$work/source" && CARGO_TARGET_DIR=$work/target CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_DEBUG=0 \
        cargo build --quiet --locked --workspace --bin dafs --bin dafs-puppet --test e2e)
    cp -r "$work"/target/debug/{dafs,dafs-puppet} "$work/source/examples" "$work/kept"
    find "$work/target/debug/deps" -name 'e2e-*' -executable -exec cp {} "$work/kept/e2e" \;
    # Another run may have finished first.
    mv -T "$work/kept" "$first_release" || [[ -d $first_release ]]
}

# run_first_release_tests: its client under its own tests, against today's server. They start the
# `dafs` that they find beside themselves.
run_first_release_tests() {
    local dir=$target/first-release
    mkdir -p "$dir"
    cp -u "$first_release"/{e2e,dafs-puppet} "$dir"
    ln -sf "$target/debug/dafs" "$dir/dafs"
    timeout 600 "$dir/e2e" --quiet --test-threads 4 \
        model:: files:: locks:: delegations:: direct:: concurrency:: failures::crashes:: disk::warm::
}
