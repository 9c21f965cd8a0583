#!/bin/sh
# Descriptors that a shell opens, copies and hands to its children.
# shellcheck disable=SC2094,SC2129 # Each way to redirect is the point.
exec 2>&1
cd "$D" || exit

{ echo a; /bin/echo b; (echo c); sh -c 'echo d; /bin/echo e'; echo f; } >shared
{ read -r first; head -n 1; sed -n '1{p;q}'; dd bs=2 count=1 status=none; cat; } <shared
echo "$first"

exec 3>three 4>four 5>&3 6<shared 7>>three 8>/dev/null 9>&4
echo 1 >&3 && /bin/echo 2 >&5 && echo 3 >&7 && echo 4 >&9
exec 3>&- 4>&1
mv three renamed && /bin/echo 5 >&7
mkdir away && mv renamed away && /bin/echo 6 >&7
cat away/renamed four /dev/fd/6

for writer in 1 2 3; do
    (for line in 1 2 3 4 5 6 7 8 9; do echo "$writer$line"; done) &
done >together
for writer in 1 2 3; do
    (for line in 1 2 3 4 5 6 7 8 9; do echo "$writer$line" >>appended; done) &
done
wait
sort -o together together && sort -o appended appended

ls missing shared >both 2>&1
sh -c 'echo named >>/dev/stdout; cat /dev/stdin' <four >>both
cat both
printf 'XY' 1<>shared && cat shared
cat >document <<END
$first
END
(set -C && echo clobber >document) 2>/dev/null || echo refused
cat <missing || echo failed

printf '#!/bin/sh\necho script "$@"\n' >script && echo 'echo plain' >plain && cp /bin/echo binary
chmod +x script plain
./script 1 && ./plain && ./binary binary && PATH=$D:$PATH env script 2 && env ./plain
echo ./*r*
(exec >last && echo before && exec /bin/echo after)
cat last
echo "done"
