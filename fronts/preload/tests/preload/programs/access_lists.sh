mkdir -p "$D" && cd "$D" || exit
umask 077
mkdir team
setfacl -d -m u::rwx,g::rwx,o::rx,g:4000:rwx team
touch team/file private
mkdir team/dir
mkfifo team/fifo
setfacl -m u:3001:rw team/file
cp -a team by-cp
rsync -aA team/ by-rsync
cp -a private team/bare
find ./* | sort | xargs getfacl -n
echo "done"
