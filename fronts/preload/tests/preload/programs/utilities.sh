#!/bin/bash
# Common programs, in a working directory under $D. What fails must fail in the same words.
# shellcheck disable=SC2012 # It is ls that is tested.
exec 2>&1

mkdir -p "$D/a/b/c" && cd "$D/a" || exit
/bin/pwd
seq 1000 >numbers
sort -r -o numbers numbers && head -2 numbers && tail -2 numbers && tac numbers | head -1
sed -i 's/9/nine/' numbers && uniq numbers unique && wc unique
awk '/nine/ { print > "nines" }' unique && grep -rc nine . | sort
gzip unique && gzip -d unique.gz && cmp unique numbers
dd if="$LARGE" of=large bs=100k seek=3 conv=fsync status=none && cksum large
truncate -s 100000 large && fallocate -l 200000 large && split -b 70000 large part- && cksum part-*
tee one two <numbers >/dev/null && cat one two | cksum
install -D -m 750 one b/d/installed && chmod -R g+w b && stat -c '%n %a %F %h' b/d/* b/d
touch -d '2001-02-03 04:05:06.789' one && touch -r one two && stat -c %y two

ln one hard && ln -s b/c relative && ln -s loop loop && ln -s missing dangling
ln -s "$LARGE" outside && ln -s "$D/a/b" absolute && ln -s ../.. parent
cksum <outside && ls absolute/ && readlink relative && realpath relative/.. absolute/c parent
echo through >absolute/file && cat b/file parent/volume/a/b/file
(cd -P relative && /bin/pwd && cd -P ../../../.. && /bin/pwd && cat volume/a/b/file)
rm absolute
mkfifo fifo && ls -F

mkdir -p "$D/../outside" && cp -a b "$D/../outside" && mv "$D/../outside/b" moved && mv two ../..
cp -a moved again && tar -cf b.tar again && tar -tf b.tar | sort && rm -r again b.tar
find moved -type f -execdir cksum {} + | sort
du -sb --exclude=b --exclude=moved . >/dev/null && df . >/dev/null && echo measured
temporary=$(mktemp -p .) && rm "$temporary"
(cd b/c && mv ../../b ../../renamed && /bin/pwd && echo here >file && ls ..)
(mkdir gone && cd gone && rmdir ../gone && touch file)

cat missing loop dangling moved one/x one/
mkdir moved one/x missing/x
rmdir moved one .
rm moved
ln one hard
mv moved moved/d
./numbers
echo "done"
