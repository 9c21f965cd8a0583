#!/bin/bash
# A repository, a build and a database in $D.
set -euo pipefail
exec 2>&1
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=test,EMAIL=test@example.org,DATE='1000000000 +0000'}

mkdir "$D/origin" && cd "$D/origin"
git init -q -b main --template=
printf '#include <stdio.h>\n#include "word.h"\nint main(void) { puts(WORD); }\n' >main.c
echo '#define WORD "built"' >word.h
echo 'main: main.o' >Makefile
git add . && git commit -qm first && git gc -q
git clone -q --template= . ../clone && cd ../clone
git fsck && git log --format='%H %s'
make && ./main && make
git status --short

sqlite3 rows.db 'create table t(n); insert into t select value from generate_series(1, 20000)'
sqlite3 rows.db 'delete from t where n % 3; vacuum; select sum(n) from t; pragma integrity_check'
cd .. && rm -rf origin clone/.git clone/main clone/main.o
echo "done"
