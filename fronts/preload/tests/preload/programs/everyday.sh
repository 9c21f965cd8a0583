#!/bin/bash
# Unpacks a source tree in $D, and looks at it.
set -euo pipefail
exec 2>&1

tar -C "$SOURCES" -c . | tar -C "$D" -x
cp -p "$LARGE" "$D/large"
cp -p "$D/large" "$D/src/copy"
cp -p "$D/Cargo.toml" "$D/src/lib.rs" "$D/tests"
cat "$D/Cargo.toml" "$D/tests/lib.rs"
ls -l --full-time "$D/src/calls" "$D/large" "$D/src/copy"
find "$D" -type f -printf '%P %s %m %u %T@\n' | sort
sha256sum <"$D/large"
sha256sum "$D/src/copy"
echo first >"$D/log"
sh -c 'echo second' >>"$D/log"
sh -c '/bin/echo third >>"$D/log"'
cat <"$D/log"
diff -r "$SOURCES/src/calls" "$D/src/calls"
echo "done"
