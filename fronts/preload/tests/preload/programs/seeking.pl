# Goes back and forth in a listing of several pages while names leave the directory.
chdir $ENV{D} or die;
for (1 .. 600) { open my $file, ">", "n$_" or die }
opendir my $dir, "." or die;
my (@names, @places);
while (push(@places, telldir $dir), defined(my $name = readdir $dir)) { push @names, $name }
seekdir $dir, $places[10];
unlink @names[10 .. 19];
readdir $dir;
seekdir $dir, $places[500];
print "forward: ", (readdir($dir) eq $names[500] ? "same" : "another"), "\n";

rewinddir $dir;
while (defined(my $name = readdir $dir)) {
    unlink $name;
    my $place = telldir $dir;
    readdir $dir;
    seekdir $dir, $place;
}
rewinddir $dir;
print "left: ", scalar(grep /^n/, readdir $dir), "\ndone\n";
